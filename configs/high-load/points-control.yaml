# All that differs for the coupled transmitter, but coupling: every window fills all lanes.
# torchfasura sweep --config configs/high-load/points-control.yaml
version: 1
receivers: [best]
scheme: {crc_bits: 11, window: 9, shares: [1, 1, 1, 1, 1, 1, 1, 1, 1]}
users: [1200, 1600]
ebn0_db: [-10.7, -7.5]
pointwise: true
frames: 6
seed: 1
output: results/high-load/points-control.jsonl
