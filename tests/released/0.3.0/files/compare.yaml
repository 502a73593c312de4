version: 1
receivers:
  - paper
  - {name: mine, refiner: {class_path: released_parts.Scaled, init_args: {width: 3}, weights: whole.ckpt}}
  - {name: tracking, preset: tracking, grid: {subcarriers: 16, symbols: 20}}
  - {name: cell-free, preset: cell-free}
  - {name: tensors, system: {class_path: torchfasura.rivals.TensorBased, init_args: {lengths: [16, 20], bits: [26, 28]}}}
  - receiver.ckpt
  - whole.ckpt
channel: [{class_path: torchfasura.channel.PowerSpread, init_args: {deviation_db: 1}}]
thresholds: false
users: 3
antennas: 16
ebn0_db: 9
frames: 2
progress: false
