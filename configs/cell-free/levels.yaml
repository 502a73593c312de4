# The preset on either side of its thresholds.
# torchfasura sweep --config configs/cell-free/levels.yaml
version: 1
receivers: [cell-free]
users: [100, 100, 400, 400]
ebn0_db: [-7.8, -6.2, -7.6, -6.0]
pointwise: true
frames: 3
least_users: 2000
scheme: cell-free
channel: [torchfasura.channel.CellFree]
seed: 1
output: results/cell-free/levels.jsonl
