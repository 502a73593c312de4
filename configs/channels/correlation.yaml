# Exponential antenna correlation.
# torchfasura compare --config configs/channels/correlation.yaml
version: 1
receivers: [paper, best, robust]
users: 400
channel:
  - class_path: torchfasura.channel.AntennaCorrelation
    init_args: {correlation: 0.7}
ebn0_db: -12.0
frames: 8
start_db: -12.0
precision_db: 0.2
least_frames: 8
most_frames: 8
seed: 1
output: results/channels/correlation.jsonl
