# A load at which the paper's receiver fails.
# torchfasura sweep --config configs/cell-free/crowded.yaml
version: 1
receivers: [cell-free]
users: [3000]
ebn0_db: [-5.2, -4.5]
frames: 3
scheme: cell-free
channel: [torchfasura.channel.CellFree]
seed: 1
output: results/cell-free/crowded.jsonl
