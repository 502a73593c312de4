# Log-normal power spread.
# torchfasura compare --config configs/channels/spread.yaml
version: 1
receivers: [paper, best, robust]
users: 400
channel:
  - class_path: torchfasura.channel.PowerSpread
    init_args: {deviation_db: 6}
ebn0_db: -4.0
frames: 12
start_db: -4.0
precision_db: 0.5
least_frames: 12
most_frames: 12
seed: 1
output: results/channels/spread.jsonl
