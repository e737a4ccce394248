"""An estimator's entry in the shared property tests. Each file in `cases/` lists some as CASES."""

import importlib
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from pathlib import Path

import pandas as pd

from tests.support import panel, quiet


@dataclass(frozen=True)
class Case:
    """`formula` has `{x}` where the regressors x1, x2 and whole go, and is fitted to `data()`.

    A case `by_unit` has whole units as its observations, so weights and drops apply to units.
    """

    name: str
    estimator: Callable
    formula: str
    options: Mapping = field(default_factory=dict)
    data: Callable[[], pd.DataFrame] = panel
    by_unit: bool = False
    takes_offset: bool = True
    predicts: bool = True

    def fit(self, frame, extra="", **options):
        formula = self.formula.format(x="x1 + x2 + whole" + extra)
        with quiet():
            return self.estimator(formula, frame, **{**self.options, **options})


def all_cases():
    files = sorted((Path(__file__).parent / "cases").glob("*.py"))
    modules = [importlib.import_module(f"tests.properties.cases.{file.stem}") for file in files]
    return [case for module in modules for case in module.CASES]
