# The tensor-based rival's curve, at the target that it was published for.
# torchfasura sweep --config configs/tensor-figure.yaml
version: 1
receivers: [tensor-based]
users: [100, 200, 300, 400]
target: 0.1
precision_db: 0.5
start_db: -10.5
least_frames: 3
most_frames: 4
seed: 1
output: results/tensor-figure.jsonl
