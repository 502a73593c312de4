# A hundred users more than in most-coupled.yaml.
# torchfasura sweep --config configs/high-load/too-many-coupled.yaml
version: 1
receivers: [best]
scheme: coupled
users: [2100]
ebn0_db: [0]
frames: 12
seed: 1
output: results/high-load/too-many-coupled.jsonl
