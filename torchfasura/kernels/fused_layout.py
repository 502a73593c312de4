"""The sizes and tables of the fused list decoder, known without loading Triton."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from torchfasura.kernels.steps import REPEAT

MOST_PATHS = 2048
MOST_SCRATCH = 2**28  # bytes for one launch. Past that, each program decodes several words.


@dataclass(frozen=True)
class Layout:
    """A path's state is a column of int32.

    It holds the CRC syndrome, the metric, for each tree level the lane that has the path's LLRs,
    and the partial sums, 32 to a row, which end as the codeword.
    """

    length: int
    paths: int
    SYNDROME: ClassVar = 0
    METRIC: ClassVar = 1
    ORIGINS: ClassVar = 2

    @property
    def is_supported(self) -> bool:
        """Triton's blocks have a power of two in each size."""
        return 2 <= self.paths <= MOST_PATHS and self.paths.bit_count() == 1

    @property
    def first_bits(self) -> int:
        """The row where the partial sums begin."""
        return self.ORIGINS + self.length.bit_length()

    @property
    def rows(self) -> int:
        """Of the state."""
        return self.first_bits + -(-self.length // 32)

    @property
    def scratch_bytes(self) -> int:
        """For each word being decoded."""
        return 4 * self.paths * (self.length + 2 * self.rows)

    @property
    def options(self) -> dict[str, int]:
        """For the compiler. One stage keeps it from moving loads ahead of the barriers."""
        warps = min(max(self.paths // 32, 1), 16)
        return {"num_warps": warps, "num_stages": 1, "enable_fp_fusion": False}

    @property
    def constants(self) -> dict[str, int]:
        """The kernel's. A tile has 8 values for each thread."""
        tile = 8 * 32 * self.options["num_warps"] // self.paths
        sizes = {"LENGTH": self.length, "PATHS": self.paths, "ROWS": self.rows}
        return sizes | {"BITS": self.first_bits, "TILE": tile}

    def programs(self, words: int) -> int:
        """How many to launch."""
        return max(min(words, MOST_SCRATCH // self.scratch_bytes), 1)

    def tables(self, steps: Sequence[Sequence[int]]) -> tuple[np.ndarray, np.ndarray]:
        """Each step's operation, level and start, and what deciding 1 there XORs into a state."""
        flips = np.zeros((len(steps), self.rows), np.uint32)
        for row, (operation, level, start, syndrome) in zip(flips, steps, strict=True):
            if operation == REPEAT:
                leaf = ((1 << (1 << level)) - 1) << start
                packed = leaf.to_bytes(4 * (self.rows - self.first_bits), "little")
                row[self.SYNDROME], row[self.first_bits :] = syndrome, np.frombuffer(packed, "<u4")
        return np.array([step[:3] for step in steps], np.int32), flips.view(np.int32)
