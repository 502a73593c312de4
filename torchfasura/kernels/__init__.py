"""Compiled CPU twins of tensorised functions, and the switch that turns them off.

Numba compiles each kernel for the CPU at hand on first use and caches it on disk.
"""

from torchfasura.kernels.runtime import pure_torch, tuned

__all__ = ["pure_torch", "tuned"]
