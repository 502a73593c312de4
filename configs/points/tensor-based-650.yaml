# Its last published point, where a frame takes about a minute.
# torchfasura sweep --config configs/points/tensor-based-650.yaml
version: 1
receivers: [tensor-based]
users: [650]
ebn0_db: [-6]
frames: 2
seed: 1
output: results/points/tensor-based-650.jsonl
