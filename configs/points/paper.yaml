# The published points, and three harder ones.
# torchfasura sweep --config configs/points/paper.yaml
version: 1
receivers: [paper]
users: [100, 200, 300, 400, 500, 600, 700, 800, 100, 400, 800]
ebn0_db: [-12.3, -12.0, -11.65, -11.3, -10.9, -10.2, -9.5, -8.5, -12.5, -11.9, -10.5]
pointwise: true
frames: 1
least_users: 10000
seed: 1
output: results/points/paper.jsonl
