# The learned receiver, on a codebook that it was not trained on.
# torchfasura sweep --config configs/points/best.yaml
version: 1
receivers: [best]
users: [100, 400, 800, 1200]
ebn0_db: [-13.3, -12.8, -12.1, -10.0]
pointwise: true
frames: 1
least_users: 20000
seed: 1
output: results/points/best.jsonl
