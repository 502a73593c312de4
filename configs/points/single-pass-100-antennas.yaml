# The pilot-based rival where the FASURA authors' SPAWC 2023 poster puts its threshold.
# torchfasura sweep --config configs/points/single-pass-100-antennas.yaml
version: 1
receivers: [pilot-based-single-pass]
users: [100, 400, 800]
antennas: [100]
ebn0_db: [-14.58, -13.18, -10.58]
pointwise: true
frames: 6
least_users: 2000
seed: 1
output: results/points/single-pass-100-antennas.jsonl
