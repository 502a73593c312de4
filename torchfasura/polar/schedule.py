"""The order in which a decoder visits a polar code's tree, shared by all list searches."""

from collections.abc import Iterator
from typing import NamedTuple

from torchfasura.kernels.steps import FROZEN, LEFT, MERGE, REPEAT, RIGHT
from torchfasura.polar.code import PolarCode


class Step(NamedTuple):
    """One operation of the decoder on one node of the code's tree.

    Attributes:
        operation: `LEFT`, `RIGHT`, `FROZEN`, `REPEAT` or `MERGE`, from `kernels.steps`.
        level: The node's height above the single bits. It covers `2**level` positions.
        start: The first position that the node covers.
        syndrome: For `REPEAT`, what the node's information bit XORs into the CRC syndrome.
    """

    operation: int
    level: int
    start: int
    syndrome: int = 0


def schedule(code: PolarCode) -> list[Step]:
    """List the steps that decode a code, depth first. Frozen and repetition nodes are leaves."""
    syndromes = dict(zip(code.information_set, code.crc.syndromes, strict=True))
    first_information_bit = min(syndromes)

    def walk(level: int, start: int) -> Iterator[Step]:
        """Yield the steps for the node of size `2**level` that begins at `start`."""
        size = 1 << level
        information_bits = [
            position for position in range(start, start + size) if position in syndromes
        ]
        if not information_bits:
            yield Step(FROZEN, level, start)
        elif information_bits == [start + size - 1]:
            yield Step(REPEAT, level, start, syndromes[information_bits[0]])
        else:
            # Before the first information bit there is only one path, whose metric is not needed.
            if first_information_bit < start + size // 2:
                yield Step(LEFT, level, start)
                yield from walk(level - 1, start)
            yield Step(RIGHT, level, start)
            yield from walk(level - 1, start + size // 2)
            yield Step(MERGE, level, start)

    return list(walk(code.length.bit_length() - 1, 0))


def count_operations(steps: list[Step], list_size: int) -> int:
    """Count the arithmetic for one word: one for each LLR that a path computes or scores."""
    total = 0
    paths = 1
    for step in steps:
        size = 1 << step.level
        total += paths * {MERGE: 0, LEFT: size // 2, RIGHT: size // 2}.get(step.operation, size)
        paths = min(2 * paths, list_size) if step.operation == REPEAT else paths
    return total
