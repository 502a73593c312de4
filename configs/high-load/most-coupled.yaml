# The most users that the coupled transmitter serves at 0 dB, in hundreds.
# torchfasura sweep --config configs/high-load/most-coupled.yaml
version: 1
receivers: [best]
scheme: coupled
users: [2000]
ebn0_db: [0]
frames: 12
seed: 1
output: results/high-load/most-coupled.jsonl
