# python train/receiver.py fit --config configs/train/site.yaml
version: 1
model:
  receiver:
    preset: cell-free
    antennas_per_point: 2
    detector:
      class_path: torchfasura.learned.UnfoldedDetector
      init_args:
        prior: &site {class_path: torchfasura.learned.SitePrior, init_args: {points: 49, places: 98}}
      weights: shipped:cell-free-detector
      strict: false
    refiner:
      class_path: torchfasura.learned.NeuralRefiner
      init_args: {prior: *site, spare_places: 200}
      weights: shipped:cell-free-refiner
      strict: false
    canceller: {class_path: torchfasura.learned.CellFreeCanceller, init_args: {prior: *site}}
  baseline: cell-free
  scheme: cell-free
  codebook_seed: 0
  loss: torchfasura.training.site_loss
  rounds: 1
  learning_rate: 0.15
data:  # or {path: frames.npz}
  training:
    - {users: 300, ebn0_db: 0.0, channel: [torchfasura.channel.CellFree]}
  validation:
    - {users: 400, ebn0_db: -7.2, channel: [torchfasura.channel.CellFree]}
  frames_per_epoch: 200
  validation_frames: 2
trainer:
  max_steps: 200
  default_root_dir: runs/site
