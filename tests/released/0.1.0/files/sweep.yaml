version: 1
receivers: [paper, paper-no-nopice]
scheme: small
users: [2, 4]
ebn0_db: [6, 9]
antennas: [8]
paired: true
frames: 2
progress: false
