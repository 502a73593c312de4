# The paper's receiver about its thresholds.
# torchfasura sweep --config configs/cell-free/levels-paper.yaml
version: 1
receivers: [paper]
users: [100, 100, 100, 400, 400, 400, 1400, 1400, 1400]
ebn0_db: [-5.3, -4.3, -3.3, -4.6, -3.6, -2.6, -2.7, -1.7, -0.7]
pointwise: true
frames: 3
least_users: 2000
scheme: cell-free
channel: [torchfasura.channel.CellFree]
seed: 1
output: results/cell-free/levels-paper.jsonl
