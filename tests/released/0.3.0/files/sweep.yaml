version: 1
receivers:
  - robust
  - name: rival
    preset: pilot-based
    scheme: {name: small, pilot_length: 192, spreading_length: 1, code_length: 256, pilots: dft}
scheme: {name: small, window: 2, shares: [1, 2, 2]}
codebook_seed: 3
users: [2]
ebn0_db: [6, 9]
antennas: [16]
frames: 2
progress: false
