# The published points without NOPICE.
# torchfasura sweep --config configs/points/paper-no-nopice.yaml
version: 1
receivers: [paper-no-nopice]
users: [100, 200, 300, 400, 500, 600, 700, 800]
ebn0_db: [-12.0, -11.65, -11.25, -10.8, -10.35, -9.65, -8.85, -7.7]
pointwise: true
frames: 1
least_users: 10000
seed: 1
output: results/points/paper-no-nopice.jsonl
