# The coupled transmitter at high load.
# torchfasura sweep --config configs/high-load/points-coupled.yaml
version: 1
receivers: [best]
scheme: coupled
users: [1200, 1600]
ebn0_db: [-10.7, -7.5]
pointwise: true
frames: 16
seed: 1
output: results/high-load/points-coupled.jsonl
