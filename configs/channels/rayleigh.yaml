# The paper's channel: what does not assuming it cost?
# torchfasura compare --config configs/channels/rayleigh.yaml
version: 1
receivers: [best, robust]
users: 400
ebn0_db: -12.8
frames: 8
start_db: -12.8
precision_db: 0.2
least_frames: 8
most_frames: 8
seed: 1
output: results/channels/rayleigh.jsonl
