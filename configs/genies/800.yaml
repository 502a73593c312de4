# What perfect stages would gain the paper's receiver.
# torchfasura diagnose --config configs/genies/800.yaml
version: 1
users: 800
ebn0_db: -10.8
genies: true
start_db: -11.2
frames: 5
precision_db: 0.2
least_frames: 5
most_frames: 5
seed: 1
output: results/genies/800.jsonl
