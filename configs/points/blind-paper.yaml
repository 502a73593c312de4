# Without K and the noise variance, within 0.2 dB of the informed thresholds.
# torchfasura sweep --config configs/points/blind-paper.yaml
version: 1
receivers: [paper]
blind: true
users: [100, 400, 800]
ebn0_db: [-12.45, -12.0, -10.85]
pointwise: true
frames: 1
least_users: 6000
seed: 1
output: results/points/blind-paper.jsonl
