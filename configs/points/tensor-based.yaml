# The tensor-based rival at its published points.
# torchfasura sweep --config configs/points/tensor-based.yaml
version: 1
receivers: [tensor-based]
users: [100, 200, 300, 500]
ebn0_db: [-7, -7, -6.5, -6]
pointwise: true
frames: 36
seed: 1
output: results/points/tensor-based.jsonl
