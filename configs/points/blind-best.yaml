# Without K and the noise variance, where the informed receiver is measured.
# torchfasura sweep --config configs/points/blind-best.yaml
version: 1
receivers: [best]
blind: true
users: [100, 400, 800]
ebn0_db: [-13.3, -12.8, -12.1]
pointwise: true
frames: 1
least_users: 4000
seed: 1
output: results/points/blind-best.jsonl
