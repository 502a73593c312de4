"""Finding out why a frame of a capture did not decode."""
