# The preset at five loads, on 10,000 users each.
# torchfasura sweep --config configs/cell-free/points.yaml
version: 1
receivers: [cell-free]
users: [100, 400, 1400, 3000, 4000]
ebn0_db: [-6.9, -6.7, -5.8, -4.5, -1.5]
pointwise: true
frames: 1
least_users: 10000
scheme: cell-free
channel: [torchfasura.channel.CellFree]
seed: 1
output: results/cell-free/points.jsonl
