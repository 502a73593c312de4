# python train/receiver.py fit --config configs/train/fine-tune.yaml
version: 1
model:
  codebook_seed: 1
  receiver: best
  baseline: best
  scheme: small
  freeze: [detector]
  learning_rate: 0.002
data:
  training:
    - {users: [20, 40], ebn0_db: [-5.5, -4.0], antennas: 16, channel: [torchfasura.channel.Adc]}
  batch_size: 4
  validation_frames: 32
trainer:
  max_steps: 100
  gradient_clip_val: 1.0
