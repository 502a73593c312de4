version: 1
receiver: paper
detector: {class_path: torchfasura.stages.detector.EnergyDetector, init_args: {shortlist_per_user: 3}}
symbol_estimator: torchfasura.stages.MaximumRatioCombiner
scheme: {name: small, index_bits: 6, message_bits: 36}
codebook_seed: 5
channel:
  - class_path: torchfasura.effects.Rician
    init_args: {k_factor_db: -10}
users: 3
antennas: 8
ebn0_db: 9
frames: 2
progress: false
