# python train/refiner.py fit --config configs/train/neural-refiner.yaml
version: 1
model:
  codebook_seed: 1
  stage: torchfasura.learned.NeuralRefiner
  receiver:
    detector: torchfasura.learned.UnfoldedDetector
    channel_estimator: torchfasura.stages.NoChannels
    symbol_estimator: torchfasura.stages.NoSymbols
    decoder:
      class_path: torchfasura.stages.PolarDecoder
      init_args: {long_list_size: 1024, retries: 16}
    patience: 2
  scheme: {crc_bits: 12}  # the shorter CRC lets more wrong words through to the acceptance test
  steps_per_frame: 6
  training_rounds: 6
  learning_rate: 0.006
  loss_weights: {later_bits: 0}
data:
  training:
    - {users: [60, 200], ebn0_db: [-14.0, -13.2]}
    - {users: [300, 500], ebn0_db: [-13.4, -12.7]}
    - {users: [650, 1000], ebn0_db: [-12.5, -11.5]}
    - {users: [100, 300], ebn0_db: [-13.8, -13.0]}
    - {users: [120, 200], ebn0_db: [-4.0, 3.0], antennas: 8}
    - {users: [150, 400], ebn0_db: [-15.6, -14.8], antennas: 100}
  validation:
    - {users: 400, ebn0_db: -12.9}
  frames_per_epoch: 24
  validation_frames: 4
trainer:
  max_epochs: 4
  default_root_dir: runs/neural-refiner
