"""Running receivers on numbered frames: their transmitters, processes and costs."""
