# Rician fading on a linear array.
# torchfasura compare --config configs/channels/rician.yaml
version: 1
receivers: [paper, best, robust]
users: 400
channel:
  - class_path: torchfasura.channel.Rician
    init_args: {k_factor_db: 6}
ebn0_db: -12.6
frames: 6
thresholds: false
seed: 1
output: results/channels/rician.jsonl
