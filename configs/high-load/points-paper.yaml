# The paper's transmitter at the points of points-coupled.yaml.
# torchfasura sweep --config configs/high-load/points-paper.yaml
version: 1
receivers: [best]
scheme: paper
users: [1200, 1600]
ebn0_db: [-10.7, -7.5]
pointwise: true
frames: 12
seed: 1
output: results/high-load/points-paper.jsonl
