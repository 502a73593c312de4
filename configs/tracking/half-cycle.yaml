# Rayleigh fading, with offsets of up to half a cycle.
# torchfasura sweep --config configs/tracking/half-cycle.yaml
version: 1
receivers: [tracking]
users: [100, 400]
ebn0_db: [-12.8, -12.3]
pointwise: true
channel:
  - torchfasura.channel.Offsets
least_users: 10000
frames: 1
seed: 1
output: results/tracking/half-cycle.jsonl
