# Two-bit ADCs.
# torchfasura compare --config configs/channels/adc.yaml
version: 1
receivers: [paper, best, robust]
users: 400
channel:
  - class_path: torchfasura.channel.Adc
    init_args: {bits: 2}
ebn0_db: -11.9
frames: 6
thresholds: false
seed: 1
output: results/channels/adc.jsonl
