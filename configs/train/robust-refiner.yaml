# python train/refiner.py fit --config configs/train/robust-refiner.yaml
version: 1
model:
  codebook_seed: 1
  stage:
    class_path: torchfasura.learned.NeuralRefiner
    init_args: {adaptive: true}
  receiver:
    detector:
      class_path: torchfasura.learned.UnfoldedDetector
      init_args: {adaptive: true}
    channel_estimator: torchfasura.stages.NoChannels
    symbol_estimator: torchfasura.stages.NoSymbols
    decoder:
      class_path: torchfasura.stages.PolarDecoder
      init_args: {long_list_size: 1024, retries: 16}
    patience: 2
  scheme: {crc_bits: 12}  # the shorter CRC lets more wrong words through to the acceptance test
  steps_per_frame: 6
  training_rounds: 4
  learning_rate: 0.006
  loss_weights: {later_bits: 0}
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
    - {users: 400, ebn0_db: -12.9}
    - {users: 400, ebn0_db: -4.5, channel: [torchfasura.channel.PowerSpread]}
    - {users: 400, ebn0_db: -12.5, channel: [torchfasura.channel.AntennaCorrelation]}
  frames_per_epoch: 20
  validation_frames: 3
trainer:
  max_epochs: 3
  default_root_dir: runs/robust-refiner
