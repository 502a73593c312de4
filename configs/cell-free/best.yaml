# `best` against `paper`, at its thresholds and above.
# torchfasura sweep --config configs/cell-free/best.yaml
version: 1
receivers: [paper, best]
users: [100, 400, 1400, 1400]
ebn0_db: [-4.3, -3.6, -1.7, 2.4]
pointwise: true
frames: 3
least_users: 2000
scheme: cell-free
channel: [torchfasura.channel.CellFree]
seed: 1
output: results/cell-free/best.jsonl
