# The paper's receiver on the frames of rayleigh.yaml.
# torchfasura simulate --config configs/channels/rayleigh-paper.yaml
version: 1
receiver: paper
users: 400
ebn0_db: -12.8
frames: 8
seed: 1
output: results/channels/rayleigh-paper.jsonl
