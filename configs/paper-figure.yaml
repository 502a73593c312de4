# The paper's figure, from our own runs: torchfasura sweep --config configs/paper-figure.yaml
version: 1
receivers: [paper, paper-no-nopice, pilot-based]
users: [100, 200, 300, 400, 500, 600, 700, 800]
precision_db: 0.1
precision_for: {pilot-based: 0.3}
start_db: -12.6
least_frames: 12
seed: 1
output: results/paper-figure.jsonl
