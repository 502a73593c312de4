# python train/detector.py fit --config configs/train/cell-free-detector.yaml
version: 1
model:
  codebook_seed: 1
  stage:
    class_path: torchfasura.learned.UnfoldedDetector
    init_args: {prior: {class_path: torchfasura.learned.CellFreePrior}}
  receiver: {antennas_per_point: 2, refiner: torchfasura.stages.NoRefiner}
  scheme: cell-free
  steps_per_frame: 2
  training_rounds: 1
  learning_rate: 0.02
data:
  training:  # other antennas for each point, and uneven positions, are left out
    - {users: [300, 500], ebn0_db: [-7.4, -6.5], channel: [&site torchfasura.channel.CellFree]}
    - {users: [80, 200], ebn0_db: [-5.3, -4.2], channel: [{class_path: *site, init_args: {points: 36}}]}
    - {users: [900, 1500], ebn0_db: [-6.7, -5.8], channel: [*site]}
    - {users: [100, 300], ebn0_db: [-3.0, -1.5], channel: [{class_path: *site, init_args: {points: 25}}]}
    - {users: [100, 300], ebn0_db: [-13.2, -12.4]}
    - {users: [200, 400], ebn0_db: [-9.4, -8.4], channel: [{class_path: *site, init_args: {points: 64}}]}
    - {users: [60, 200], ebn0_db: [-7.6, -6.6], channel: [*site]}
    - {users: [200, 400], ebn0_db: [-5.5, 4.0], channel: [{class_path: *site, init_args: {points: 36, shadowing_db: 7}}]}
  validation:
    - {users: 400, ebn0_db: -6.9, channel: [*site]}
  frames_per_epoch: 40
  validation_frames: 3
trainer:
  max_epochs: 1
  default_root_dir: runs/cell-free-detector
