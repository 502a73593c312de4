"""Results as figures, as tables for other tools, and in TensorBoard."""

from torchfasura.reports.plots import plot

__all__ = ["plot"]
