# python train/refiner.py fit --config configs/train/unfolded-refiner.yaml
version: 1
model:
  codebook_seed: 1
  stage: torchfasura.learned.UnfoldedRefiner
  receiver:
    detector: torchfasura.learned.UnfoldedDetector
    channel_estimator: torchfasura.stages.NoChannels
    symbol_estimator: torchfasura.stages.NoSymbols
    patience: 1
  steps_per_frame: 3
  training_rounds: 4
  learning_rate: 0.01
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
  frames_per_epoch: 18
  validation_frames: 4
trainer:
  max_epochs: 3
  default_root_dir: runs/unfolded-refiner
