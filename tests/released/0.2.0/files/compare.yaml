version: 1
receivers: [best, paper, {name: mine, refiner: released_stage.Scaled}, receiver.ckpt, parts.ckpt]
scheme: small
channel: [{class_path: torchfasura.channel.PowerSpread, init_args: {deviation_db: 1}}]
users: 3
antennas: 16
ebn0_db: 9
frames: 2
thresholds: false
progress: false
