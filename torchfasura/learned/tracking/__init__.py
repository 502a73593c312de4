"""What the tracking stages add: phase ramps over an OFDM grid, and a prior over beams."""
