"""Plain-text tables for summaries."""

import math
from collections.abc import Sequence


def number(value: float | None, style: str = ".5g") -> str:
    return format(value, style) if value is not None and math.isfinite(value) else "-"


def aligned(rows: Sequence[Sequence[str]]) -> str:
    """The first column set left, and the others right."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = ([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])] for row in rows)
    return "\n".join("  ".join(line).rstrip() for line in lines)
