# The paper's transmitter at the points of coupled.yaml.
# torchfasura sweep --config configs/points/uncoupled.yaml
version: 1
receivers: [best]
scheme: paper
users: [1200, 1600]
ebn0_db: [-10.7, -7.5]
pointwise: true
frames: 2
seed: 1
output: results/points/uncoupled.jsonl
