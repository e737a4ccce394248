"""The fixed-effects regressions that are timed."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

import torchest
from benchmarks.data import count_panel, names, regressors, worker_firm
from benchmarks.reference import regression, variances


@dataclass(frozen=True)
class Work:
    estimator: str
    k: int
    effects: tuple[str, ...]
    make: Callable

    @property
    def outcome(self):
        return "y" if self.estimator == "fepois" else "w"

    def run(self, library, frame):
        """The whole call, from data frame to clustered errors."""
        formula = f"{self.outcome} ~ {regressors(self.k)} | {' + '.join(self.effects)}"
        fit = getattr(library, self.estimator)(formula, frame, vcov={"CRV1": self.effects[0]})
        return fit.coef().to_numpy(), fit.se().to_numpy()

    def run_reference(self, frame):
        if self.estimator == "fepois":
            frame = frame[frame.groupby(self.effects[0]).y.transform("sum") > 0]
        y, x = frame[self.outcome].to_numpy(float), frame[names(self.k)].to_numpy()
        effects = [frame[name].to_numpy() for name in self.effects]
        if self.estimator == "fepois":
            result = regression.glm(y, x, "poisson", "log", effects, tol=1e-7)
        else:
            result = regression.least_squares(y, x, effects=effects)
        return result.coef, np.sqrt(variances.clustered(result, effects[0]).diagonal())


def _balanced(rows):
    return count_panel(rows // 10)


def _shuffled(rows):
    return count_panel(rows // 8, keep=0.8, shuffle=True)


THREE = ("worker", "firm", "year")
WORKS = {
    "poisson-unit": Work("fepois", 10, ("unit",), _balanced),
    "poisson-unit-year-shuffled": Work("fepois", 10, ("unit", "year"), _shuffled),
    "poisson-three": Work("fepois", 5, THREE, worker_firm),
    "ols-unit-year": Work("feols", 10, ("unit", "year"), _balanced),
    "ols-three-easy": Work("feols", 5, THREE, worker_firm),
    "ols-three-hard": Work("feols", 5, THREE, partial(worker_firm, hard=True)),
}


def prepare(name, rows):
    work = WORKS[name]
    work.run(torchest, work.make(20_000))
    return partial(work.run, torchest, work.make(rows))
