# The paper's transmitter on the frames of tuned.yaml.
# torchfasura sweep --config configs/points/untuned.yaml
version: 1
receivers: [best]
users: [100, 800]
ebn0_db: [-13.6, -12.4]
pointwise: true
frames: 1
least_users: 10000
seed: 1
output: results/points/untuned.jsonl
