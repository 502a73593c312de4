"""Compiled CPU twins of tensorised functions.

Numba compiles each kernel for the CPU at hand on first use and caches it on disk.
"""
