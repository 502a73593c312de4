"""Finding the frames in a capture, with their timing and carrier offsets."""
