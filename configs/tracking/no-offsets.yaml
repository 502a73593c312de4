# The paper's channel, under 0.3 dB above the thresholds of `best`.
# torchfasura sweep --config configs/tracking/no-offsets.yaml
version: 1
receivers: [tracking]
users: [100, 400]
ebn0_db: [-13.15, -12.75]
pointwise: true
least_users: 10000
frames: 1
seed: 1
output: results/tracking/no-offsets.jsonl
