# The same at loads where more energy helps little, and so with wider steps.
# torchfasura sweep --config configs/high-load/thresholds-paper-crowded.yaml
version: 1
receivers: [best]
scheme: paper
users: [1400, 1600]
precision_db: 0.4
start_db: -8.0
least_frames: 5
most_frames: 12
seed: 1
output: results/high-load/thresholds-paper-crowded.jsonl
