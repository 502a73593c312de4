# python train/detector.py fit --config configs/train/neural-detector.yaml
version: 1
model:
  codebook_seed: 1
  stage: torchfasura.learned.NeuralDetector
  receiver: paper
  steps_per_frame: 3
  training_rounds: 2
  learning_rate: 0.01
data:
  training:
    - {users: [60, 300], ebn0_db: [-13.8, -12.6]}
    - {users: [600, 1200], ebn0_db: [-12.3, -9.5]}
    - {users: [300, 600], ebn0_db: [-13.2, -11.8]}
    - {users: [80, 200], ebn0_db: [-4.0, 6.0], antennas: 8}
    - {users: [650, 900], ebn0_db: [-12.2, -10.5]}
    - {users: [100, 400], ebn0_db: [-15.6, -14.0], antennas: 100}
  validation:
    - {users: 500, ebn0_db: -12.1}
  frames_per_epoch: 18
  validation_frames: 3
trainer:
  max_epochs: 4
  default_root_dir: runs/neural-detector
