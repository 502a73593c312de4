# What perfect stages would gain the paper's receiver.
# torchfasura diagnose --config configs/genies/100.yaml
version: 1
users: 100
ebn0_db: -12.8
genies: true
start_db: -12.8
frames: 30
precision_db: 0.2
least_frames: 30
most_frames: 30
seed: 1
output: results/genies/100.jsonl
