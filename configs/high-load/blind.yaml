# The coupled transmitter, with the receiver told neither K nor the noise variance.
# torchfasura sweep --config configs/high-load/blind.yaml
version: 1
receivers: [best]
scheme: coupled
blind: true
users: [1600]
ebn0_db: [-7]
frames: 8
seed: 1
output: results/high-load/blind.jsonl
