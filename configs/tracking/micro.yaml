# Urban micro, which no training saw.
# torchfasura sweep --config configs/tracking/micro.yaml
version: 1
receivers: [tracking]
users: [100, 400]
ebn0_db: [-12.4, -11.5]
pointwise: true
channel:
  - torchfasura.channel.Offsets
  - {class_path: torchfasura.channel.Urban, init_args: {scenario: micro}}
least_users: 2000
frames: 1
seed: 1
output: results/tracking/micro.jsonl
