# The curves of the two learned receivers at list size 64.
# torchfasura sweep --config configs/learned-figure.yaml
version: 1
receivers: [unfolded, neural]
users: [100, 400, 800]
precision_db: 0.2
start_db: -13.2
least_frames: 6
most_frames: 8
least_users: 4000
seed: 1
output: results/learned-figure.jsonl
