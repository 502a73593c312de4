# The curve of the tuned transmitter.
# torchfasura sweep --config configs/tuned-figure.yaml
version: 1
receivers:
  - {name: "best, on a different transmitter (tuned)", preset: best, scheme: tuned}
users: [100, 400, 800]
precision_db: 0.2
start_db: -13.5
least_frames: 6
most_frames: 8
least_users: 4000
seed: 1
output: results/tuned-figure.jsonl
