version: 1
model:
  stage: torchfasura.learned.UnfoldedDetector
  receiver: {preset: unfolded, refiner: receiver.ckpt}
  scheme: small
  steps_per_frame: 2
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
