# The most users that the paper's transmitter serves at 0 dB, in hundreds.
# torchfasura sweep --config configs/high-load/most-paper.yaml
version: 1
receivers: [best]
scheme: paper
users: [1700]
ebn0_db: [0]
frames: 12
seed: 1
output: results/high-load/most-paper.jsonl
