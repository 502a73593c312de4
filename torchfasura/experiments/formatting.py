"""Plain-text tables."""

from collections.abc import Iterable, Sequence


def table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    """Columns padded to their widest cell."""
    cells = [[str(cell) for cell in row] for row in (header, *rows)]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in cells)


def with_interval(value: float, interval: tuple[float, float], form: str = ".4f") -> str:
    """`value (low to high)`."""
    return f"{value:{form}} ({interval[0]:{form}} to {interval[1]:{form}})"
