# The preset and the paper's receiver, at loads that both can serve.
# torchfasura sweep --config configs/cell-free/thresholds.yaml
version: 1
receivers: [paper, cell-free]
users: [100, 400, 1400]
start_db: -6.0
precision_db: 0.4
least_frames: 4
most_frames: 20
scheme: cell-free
channel: [torchfasura.channel.CellFree]
seed: 1
output: results/cell-free/thresholds.jsonl
