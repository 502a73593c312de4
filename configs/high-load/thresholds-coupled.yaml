# Thresholds of the coupled transmitter.
# torchfasura sweep --config configs/high-load/thresholds-coupled.yaml
version: 1
receivers: [best]
scheme: coupled
users: [1200, 1400, 1600]
precision_db: 0.2
start_db: -10.8
least_frames: 5
most_frames: 12
seed: 1
output: results/high-load/thresholds-coupled.jsonl
