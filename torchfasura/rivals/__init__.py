"""Other schemes to compare with."""

from torchfasura.rivals.pilot_based import DftAmpDetector

__all__ = ["DftAmpDetector"]
