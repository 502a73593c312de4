# The tuned transmitter, on frames and a codebook that its search never saw.
# torchfasura sweep --config configs/points/tuned.yaml
version: 1
receivers: [best]
scheme: tuned
users: [100, 800]
ebn0_db: [-13.6, -12.4]
pointwise: true
frames: 1
least_users: 10000
seed: 1
output: results/points/tuned.jsonl
