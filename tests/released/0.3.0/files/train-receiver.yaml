version: 1
model:
  receiver: {preset: unfolded, refiner: {class_path: torchfasura.learned.NeuralRefiner, init_args: {width: 4}}}
  scheme: small
  freeze: [detector]
  codebook_seed: 7
data:
  training:
    - {users: [8, 16], ebn0_db: [-4.0, -2.0], antennas: 8}
  frames_per_epoch: 2
  validation_frames: 1
trainer:
  max_epochs: 1
  default_root_dir: runs
  accelerator: cpu
  enable_progress_bar: false
