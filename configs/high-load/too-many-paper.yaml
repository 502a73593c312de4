# A hundred users more than in most-paper.yaml.
# torchfasura sweep --config configs/high-load/too-many-paper.yaml
version: 1
receivers: [best]
scheme: paper
users: [1800]
ebn0_db: [0]
frames: 12
seed: 1
output: results/high-load/too-many-paper.jsonl
