# The paper's receiver on the coupled transmitter, with the paper's CRC.
# torchfasura sweep --config configs/high-load/paper-receiver-long-crc.yaml
version: 1
receivers: [paper]
scheme: {name: coupled, crc_bits: 16}
users: [1200]
ebn0_db: [0]
frames: 12
seed: 1
output: results/high-load/paper-receiver-long-crc.jsonl
