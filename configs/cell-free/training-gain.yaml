# What the shipped weights give over their untrained classes.
# torchfasura compare --config configs/cell-free/training-gain.yaml
version: 1
receivers:
  - preset: cell-free
    name: untrained
    detector:
      class_path: torchfasura.learned.UnfoldedDetector
      init_args: {prior: &prior {class_path: torchfasura.learned.CellFreePrior}}
    refiner:
      class_path: torchfasura.learned.NeuralRefiner
      init_args: {prior: *prior, spare_places: 200}
    fallback: true
  - cell-free
users: 400
ebn0_db: -6.7
frames: 12
thresholds: false
scheme: cell-free
channel: [torchfasura.channel.CellFree]
seed: 1
output: results/cell-free/training-gain.jsonl
