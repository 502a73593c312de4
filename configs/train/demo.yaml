# make train-demo
version: 1
model:
  codebook_seed: 1
  stage: torchfasura.learned.NeuralRefiner
  receiver: unfolded
  scheme: small
  steps_per_frame: 3
  training_rounds: 4
  learning_rate: 0.005
  loss_weights: {later_bits: 0}
data:
  training:
    - {users: [30, 50], ebn0_db: [-6.6, -5.4], antennas: 16}
  validation:
    - {users: 40, ebn0_db: -5.8, antennas: 16}
  frames_per_epoch: 40
  validation_frames: 16
trainer:
  max_epochs: 6
  default_root_dir: runs/demo
