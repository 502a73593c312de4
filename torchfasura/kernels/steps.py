"""The operations of a list decoder's schedule, known without loading Numba."""

LEFT, RIGHT, FROZEN, REPEAT, MERGE = range(5)
