"""Compiled versions of the list decoder and the pilot scan, which also exist in pure torch.

Numba compiles each CPU kernel on first use and caches it on disk. `fused_scl` is a Triton kernel
for CUDA.
"""
