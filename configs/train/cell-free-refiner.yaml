# python train/refiner.py fit --config configs/train/cell-free-refiner.yaml
version: 1
model:
  codebook_seed: 1
  stage:
    class_path: torchfasura.learned.NeuralRefiner
    init_args: {prior: &prior {class_path: torchfasura.learned.CellFreePrior}}
    weights: shipped:neural-refiner
    strict: false
  receiver:
    detector: {class_path: torchfasura.learned.UnfoldedDetector, init_args: {prior: *prior}}
    decoder:
      class_path: torchfasura.stages.PolarDecoder
      init_args: {long_list_size: 1024, retries: 16}
    canceller: torchfasura.learned.CellFreeCanceller
    antennas_per_point: 2
    patience: 2
  scheme: {name: cell-free, crc_bits: 12}  # which lets more wrong words through to learn from
  steps_per_frame: 6
  training_rounds: 4
  learning_rate: 0.005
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
  frames_per_epoch: 32
  validation_frames: 3
trainer:
  max_epochs: 3
  default_root_dir: runs/cell-free-refiner
