# The preset on the paper's channel, at the thresholds of `paper` and far above.
# torchfasura sweep --config configs/cell-free/rayleigh.yaml
version: 1
receivers: [paper, cell-free]
users: [100, 400, 800, 800]
ebn0_db: [-12.6, -12.1, -11.0, 5.0]
pointwise: true
frames: 3
least_users: 2000
seed: 1
output: results/cell-free/rayleigh.jsonl
