"""A fit as text."""

from collections.abc import Mapping

import pandas as pd


class Printed(str):
    """Text that has been printed already, so that a prompt does not show it again."""

    def __repr__(self) -> str:
        return ""

    def _ipython_display_(self) -> None:
        pass


def show(text: str) -> Printed:
    print(text)
    return Printed(text)


def format_summary(
    title: str, facts: Mapping[str, str], table: pd.DataFrame, statistics: Mapping[str, float]
) -> str:
    width = max(map(len, facts)) + 1
    lines = [title, *(f"{label + ':':<{width}} {fact}" for label, fact in facts.items()), ""]
    formats = dict.fromkeys(table, _significant) | {
        "t value": "{:.2f}".format,
        "Pr(>|t|)": "{:.4f}".format,
    }
    body = table.rename_axis(None).to_string(formatters=formats, col_space=10)
    lines.append(body if len(table) else "No coefficients.")
    if statistics:
        lines += ["", "   ".join(f"{name}: {value:.6g}" for name, value in statistics.items())]
    return "\n".join(lines)


def _significant(value: float) -> str:
    return f"{value:#.5g}"
