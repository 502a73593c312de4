# The best receiver's curve.
# torchfasura sweep --config configs/best-figure.yaml
version: 1
receivers: [best]
users: [100, 200, 400, 600, 800]
precision_db: 0.2
start_db: -13.4
least_frames: 6
most_frames: 8
least_users: 4000
seed: 1
output: results/best-figure.jsonl
