"""Results as plain-text tables, and as flat rows."""

from collections.abc import Iterable, Mapping, Sequence
from itertools import compress
from typing import Any

PICTURES = (".png", ".pdf", ".svg")


def table(header: Sequence[str | None], rows: Iterable[Sequence[object]]) -> str:
    """Columns padded to their widest cell. One whose heading is None is left out."""
    shown = [name is not None for name in header]
    cells = [[str(cell) for cell in compress(row, shown)] for row in (header, *rows)]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in cells)


def with_interval(value: float, interval: tuple[float, float], form: str = ".4f") -> str:
    """`value (low to high)`."""
    return f"{value:{form}} ({interval[0]:{form}} to {interval[1]:{form}})"


def transmitter_column(names: Iterable[str]) -> tuple[str | None, str]:
    """The heading of a column for these transmitters if they differ, and a remark on them."""
    first, *others = dict.fromkeys(names) or [""]
    if not others:
        return None, f"transmitter {first}"
    return "transmitter", "the transmitters differ, so these are not the same frames"


def flat(values: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    """One value for each column: nested names are joined, and an interval has `low` and `high`."""
    row: dict[str, Any] = {}
    for name, value in values.items():
        column = prefix.removesuffix("_") if name == "value" else prefix + name
        if isinstance(value, Mapping):
            row |= flat(value, f"{column}_")
        elif name.endswith("interval"):
            stem = column.removesuffix("interval")
            row |= {f"{stem}low": value[0], f"{stem}high": value[1]}
        else:
            row[column] = value
    return row
