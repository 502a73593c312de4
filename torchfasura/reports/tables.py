"""A figure's curves as tables for other tools."""

import csv
import io
import re
from collections.abc import Sequence

from torchfasura.reports.curves import COLUMNS, Curve, Dot
from torchfasura.reports.typesetting import escape_formula


def as_csv(curves: Sequence[Curve], kind: str) -> str:
    """Format curves as CSV text, with one row for each point."""
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(["curve", "source", *COLUMNS[kind], "low", "high", "frames"])
    for curve in curves:
        writer.writerows(
            [escape_formula(curve.label), curve.source, *_format_dot(dot)] for dot in curve.dots
        )
    return text.getvalue()


def as_pgfplots(curves: Sequence[Curve], kind: str) -> str:
    """Format curves for `\\addplot table`, told apart by a number and by an empty line."""
    lines = [" ".join(["curve", *COLUMNS[kind], "low", "high", "frames"])]
    for number, curve in enumerate(curves, 1):
        one_line = re.sub(r"\s+|\^(?=\^)", " ", curve.label)
        source = "" if curve.source == "measured" else f" ({curve.source})"
        lines.append(f"% {number}: {one_line}{source}")
        lines += [*(" ".join([str(number), *_format_dot(dot)]) for dot in curve.dots), ""]
    return "\n".join(lines)


def _format_dot(dot: Dot) -> list[str]:
    """Format a point's x, y, interval and frames as table cells."""
    return [*(f"{value:.6g}" for value in dot[:-1]), str(dot.frames)]
