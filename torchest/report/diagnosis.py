"""A diagnosis as text."""

from collections.abc import Sequence
from itertools import zip_longest
from textwrap import fill, wrap

_COLUMNS = {"Test": 14, "What it tests": 24, "Statistic": 11, "p-value": 7, "What follows": 36}
_GAP = "  "
_WIDTH = sum(_COLUMNS.values()) + len(_GAP) * (len(_COLUMNS) - 1)


def format_diagnosis(heading: Sequence[str], rows: Sequence[Sequence[str]], closing: str) -> str:
    """A table whose cells wrap, between the `heading` paragraphs and the `closing` text."""
    lines = [*map(paragraph, heading), "", *_row(list(_COLUMNS)), "-" * _WIDTH]
    for row in rows:
        lines += [*_row(row), ""]
    return "\n".join([*lines, closing]).rstrip()


def paragraph(text: str) -> str:
    return fill(text, _WIDTH, break_on_hyphens=False)


def _row(cells: Sequence[str]) -> list[str]:
    widths = _COLUMNS.values()
    wrapped = [
        [line for part in cell.split("\n") for line in wrap(part, width, break_on_hyphens=False)]
        for cell, width in zip(cells, widths)
    ]
    return [
        _GAP.join(text.ljust(width) for text, width in zip(line, widths)).rstrip()
        for line in zip_longest(*wrapped, fillvalue="")
    ]
