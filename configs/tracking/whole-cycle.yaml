# Rayleigh fading, with offsets of up to a whole cycle.
# torchfasura sweep --config configs/tracking/whole-cycle.yaml
version: 1
receivers: [{preset: tracking, name: tracking, offset_cycles: 1.0}]
users: [100]
ebn0_db: [-12.5]
pointwise: true
channel:
  - {class_path: torchfasura.channel.Offsets, init_args: {timing_s: 2.08e-6, carrier_hz: 140}}
least_users: 10000
frames: 1
seed: 1
output: results/tracking/whole-cycle.jsonl
