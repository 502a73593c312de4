# make train-demo
version: 1
model:
  stage: torchfasura.learned.NeuralRefiner
  receiver: unfolded
  scheme: small
  steps_per_frame: 2
  training_rounds: 4
  learning_rate: 0.005
  loss_weights: {later_bits: 0}
data:
  training:
    - {users: [16, 32], ebn0_db: [-4.5, -2.5], antennas: 8}
  validation:
    - {users: 24, ebn0_db: -3.0, antennas: 8}
  frames_per_epoch: 50
  validation_frames: 24
trainer:
  max_epochs: 6
  default_root_dir: runs/demo
