# python train/detector.py fit --config configs/train/robust-detector.yaml
version: 1
model:
  codebook_seed: 1
  stage:
    class_path: torchfasura.learned.UnfoldedDetector
    init_args: {adaptive: true}
  receiver: paper
  steps_per_frame: 3
  training_rounds: 2
  learning_rate: 0.02
data:
  training:  # frequency offsets are left out, to see how it meets a stranger
    - {users: [300, 500], ebn0_db: [-13.4, -12.7]}
    - {users: [200, 450], ebn0_db: [-9.0, -4.0], channel: [torchfasura.channel.PowerSpread]}
    - {users: [200, 450], ebn0_db: [-13.3, -12.4], channel: [torchfasura.channel.AntennaCorrelation]}
    - {users: [60, 200], ebn0_db: [-14.0, -13.2]}
    - {users: [200, 450], ebn0_db: [-13.8, -13.0], channel: [torchfasura.channel.Rician]}
    - {users: [100, 300], ebn0_db: [-10.0, -4.0], channel: [torchfasura.channel.PowerSpread]}
    - {users: [2, 40], ebn0_db: [-5.0, 20.0]}
    - {users: [20, 120], ebn0_db: [-4.0, 15.0], antennas: 16}
    - {users: [500, 700], ebn0_db: [-12.8, -12.3]}
    - {users: [150, 400], ebn0_db: [-12.9, -12.2], channel: [torchfasura.channel.Adc]}
  validation:
    - {users: 400, ebn0_db: -12.3}
    - {users: 400, ebn0_db: -4.5, channel: [torchfasura.channel.PowerSpread]}
    - {users: 400, ebn0_db: -11.5, channel: [torchfasura.channel.AntennaCorrelation]}
  frames_per_epoch: 10
  validation_frames: 3
trainer:
  max_epochs: 2
  default_root_dir: runs/robust-detector
