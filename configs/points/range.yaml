# Far from the training range: does message passing diverge?
# torchfasura sweep --config configs/points/range.yaml
version: 1
receivers: [paper, best]
users: [1, 30, 150, 400, 1200]
antennas: [8, 50, 100]
ebn0_db: [-10, 0, 10]
frames: 1
least_users: 10
seed: 1
output: results/points/range.jsonl
