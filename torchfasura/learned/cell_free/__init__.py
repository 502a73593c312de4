"""The priors and the canceller of a cell-free array."""
