# Thresholds of the paper's transmitter at high load.
# torchfasura sweep --config configs/high-load/thresholds-paper.yaml
version: 1
receivers: [best]
scheme: paper
users: [1000, 1200]
precision_db: 0.2
start_db: -11.6
least_frames: 5
most_frames: 12
seed: 1
output: results/high-load/thresholds-paper.jsonl
