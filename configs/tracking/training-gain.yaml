# What training gives on urban macro.
# torchfasura compare --config configs/tracking/training-gain.yaml
version: 1
receivers:
  - {preset: tracking, name: untrained, refiner: torchfasura.learned.TrackingRefiner}
  - tracking
users: 100
ebn0_db: -13.2
frames: 12
start_db: -13.2
precision_db: 0.3
least_frames: 12
most_frames: 12
channel: [torchfasura.channel.Offsets, torchfasura.channel.Urban]
seed: 1
output: results/tracking/training-gain.jsonl
