# The rival without cancellation, 0.5 dB either side of its published curve.
# torchfasura sweep --config configs/points/single-pass.yaml
version: 1
receivers: [pilot-based-single-pass]
users: [100, 100, 200, 200, 300, 300, 400, 400, 500, 500, 600, 600]
ebn0_db: [-12.47, -11.47, -11.65, -10.65, -10.76, -9.76, -9.62, -8.62, -8.35, -7.35, -6.57, -5.57]
pointwise: true
frames: 8
least_users: 1200
seed: 1
output: results/points/single-pass.jsonl
