# The paper's receiver on the coupled transmitter.
# torchfasura sweep --config configs/high-load/paper-receiver.yaml
version: 1
receivers: [paper]
scheme: coupled
users: [1200]
ebn0_db: [0]
frames: 12
seed: 1
output: results/high-load/paper-receiver.jsonl
