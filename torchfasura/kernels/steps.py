"""The operations of a list decoder's schedule, which can be imported without loading Numba.

- `LEFT` computes the LLRs of a node's left child, by min-sum.
- `RIGHT` computes the LLRs of the right child, given the left child's bits.
- `FROZEN` scores a leaf whose bits are all frozen.
- `REPEAT` scores a leaf whose only information bit is its last, and branches the paths.
- `MERGE` combines the bits of both children into the bits of the node.
"""

LEFT, RIGHT, FROZEN, REPEAT, MERGE = range(5)
