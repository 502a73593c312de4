# Carrier frequency offsets, which no receiver was trained on.
# torchfasura compare --config configs/channels/offset.yaml
version: 1
receivers: [paper, best, robust]
users: 400
channel:
  - class_path: torchfasura.channel.FrequencyOffset
    init_args: {cycles_per_frame: 0.2}
ebn0_db: -11.9
frames: 6
thresholds: false
seed: 1
output: results/channels/offset.jsonl
