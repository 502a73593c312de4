version: 1
only: [short-frame]
progress: false
