"""The steps of approximate message passing, from which the unfolded stages are made."""
