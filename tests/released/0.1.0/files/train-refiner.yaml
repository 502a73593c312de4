version: 1
model:
  stage: {class_path: torchfasura.learned.NeuralRefiner, init_args: {width: 4}}
  receiver: unfolded
  scheme: small
  steps_per_frame: 2
data:
  training:
    - {users: [8, 16], ebn0_db: [-4.0, -2.0], antennas: 8, channel: [torchfasura.effects.Adc]}
  frames_per_epoch: 2
  validation_frames: 1
trainer:
  max_epochs: 1
  default_root_dir: runs
  accelerator: cpu
  enable_progress_bar: false
