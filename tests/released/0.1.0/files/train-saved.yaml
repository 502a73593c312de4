# lightning.pytorch==2.6.6
seed_everything: 0
trainer:
  accelerator: cpu
  strategy: auto
  devices: auto
  num_nodes: 1
  precision: null
  logger: null
  callbacks: null
  fast_dev_run: false
  max_epochs: 1
  min_epochs: null
  max_steps: -1
  min_steps: null
  max_time: null
  limit_train_batches: null
  limit_val_batches: null
  limit_test_batches: null
  limit_predict_batches: null
  overfit_batches: 0.0
  val_check_interval: null
  check_val_every_n_epoch: 1
  num_sanity_val_steps: 0
  log_every_n_steps: 1
  enable_checkpointing: null
  enable_progress_bar: false
  enable_model_summary: false
  accumulate_grad_batches: 1
  gradient_clip_val: null
  gradient_clip_algorithm: null
  deterministic: null
  benchmark: null
  inference_mode: true
  use_distributed_sampler: true
  profiler: null
  detect_anomaly: false
  barebones: false
  plugins: null
  sync_batchnorm: false
  reload_dataloaders_every_n_epochs: 0
  default_root_dir: runs
  enable_autolog_hparams: true
  model_registry: null
model:
  stage:
    class_path: torchfasura.learned.NeuralRefiner
    init_args:
      width: 4
  receiver: unfolded
  scheme: small
  codebook_seed: 1
  baseline: paper
  learning_rate: 0.01
  steps_per_frame: 2
  training_rounds: 6
  loss_weights: null
data:
  training:
  - users:
    - 8
    - 16
    ebn0_db:
    - -4.0
    - -2.0
    antennas: 8
    channel:
    - torchfasura.effects.Adc
  validation: null
  frames_per_epoch: 2
  validation_frames: 1
  seed: 0
  workers: 0
ckpt_path: null
weights_only: null
