"""Measures of instrument strength, and inference that does not rely on it.

Each comes from regressing a combination of the endogenous variables on the instruments.
"""

import math
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np
import torch
from scipy import linalg, special
from torch import Tensor

from torchest.engine.linalg import diagonal, identity, orthonormalize
from torchest.errors import InputError
from torchest.inference.hypothesis import Test, wald_test
from torchest.inference.variance import Scheme, SmallSample, Variance, variance
from torchest.models.linear.equation import Equation
from torchest.models.linear.least_squares import LeastSquares, LinearEstimate
from torchest_kernels import combine


class ReducedForm:
    """The L usable excluded instruments, made orthonormal net of the exogenous regressors.

    A `recipe [k + 1]` weighs the k estimated endogenous regressors, and then the outcome.
    """

    def __init__(self, model: LeastSquares, estimate: LinearEstimate, scheme: Scheme) -> None:
        equation, within = model.equation, estimate.within
        self._model, self._scheme, start = model, scheme, equation.n_exogenous
        kept = estimate.identified[start:]
        self.coef = estimate.coef[start:][kept]
        self._columns = [at for at, keep in zip(equation.endogenous, kept.tolist()) if keep] + [-1]
        if not len(self.coef):
            raise InputError("Every endogenous regressor was dropped, so there is nothing to test.")
        m = equation.n_instruments
        instruments = orthonormalize(within.triangle[:, :m], within.noise[:m])
        exogenous, excluded = instruments.q[:, :start], instruments.q[:, start:]
        excluded = excluded[:, instruments.kept[start:]]
        self._loadings = excluded.mT @ within.triangle[:, :m]
        self._loadings[:, :start] = 0
        values = within.triangle[:, self._columns]
        self.net, self.explained = values - exogenous @ exogenous.mT @ values, excluded.mT @ values

    def regress(self, recipe: Tensor, scheme: Scheme | None = None) -> tuple[Tensor, Variance]:
        """The coefficients `[L]` of the excluded instruments, and their variance."""
        model, m = self._model, self._model.equation.n_instruments
        outcome = combine(recipe, model.columns[self._columns])
        stage = replace(
            model,
            columns=torch.cat([model.columns[:m], outcome[None]]),
            equation=Equation(m),
            offset=None if model.offset is None else model.offset * recipe[-1],
        )
        estimate = stage.fit()
        estimate.raise_if_failed()
        spread = variance(stage, estimate, scheme or self._scheme)
        matrix = self._loadings @ spread.matrix @ self._loadings.mT
        return self._loadings @ estimate.coef, Variance(matrix, spread.df)

    def test(
        self, name: str, recipe: Tensor, along: Tensor | None = None, scheme: Scheme | None = None
    ) -> Test:
        """The F test that those coefficients are zero, or their combinations `along [q, L]`."""
        coef, spread = self.regress(recipe, scheme)
        along = identity(len(coef), coef) if along is None else along
        return wald_test(name, along @ coef, along, spread.matrix, spread.df)

    def strength(self) -> dict[str, list[float]]:
        """Each statistic for each endogenous regressor. The two joint ones repeat."""
        net, explained = self.net[:, :-1], self.explained[:, :-1]
        count, k = explained.shape
        to_unit = orthonormalize(net, net.new_zeros(k)).inverse
        left, correlations, right = torch.linalg.svd(explained @ to_unit)
        canonical = to_unit @ right.mT
        ols, iv = canonical @ canonical.mT, canonical / correlations**2 @ canonical.mT
        recipes = identity(k + 1, net)[:k]

        def f(recipe: Tensor, along: Tensor | None = None, scheme: Scheme | None = None) -> float:
            test = self.test("Strength", recipe, along, scheme)
            return test.statistic * test.df / count

        weakest, unused = canonical[:, -1] @ recipes, left[:, k - 1 :].mT
        classical = replace(self._scheme, kind="iid", ssc=SmallSample(), clusters=(), serial=None)
        found = {
            "partial_r2": (explained.square().sum(0) / net.square().sum(0)).tolist(),
            "shea_r2": (diagonal(ols) / diagonal(iv)).tolist(),
            "F": [f(recipe) for recipe in recipes],
            # A row of that inverse is the 2SLS residual of one regressor on the others.
            "conditional_F": [f(row @ recipes) * count / (count - k + 1) for row in iv],
            "cragg_donald": [f(weakest, unused, classical)] * k,
            "kleibergen_paap": [f(weakest, unused)] * k,
        }
        if k == 1:
            coef, spread = self.regress(recipes[0])
            found["effective_F"] = [float(coef @ coef / spread.matrix.trace())]
        return found

    def residual_at(self, coef: Tensor) -> Tensor:
        return torch.cat([-coef, coef.new_ones(1)])


@dataclass(frozen=True)
class AndersonRubinCurve:
    """The statistic at `center + scale * t`, for one endogenous regressor.

    The reduced-form coefficients are linear in t and their variance is quadratic, so the ends of
    a confidence set are the eigenvalues of a quadratic matrix polynomial: no grid is needed.
    """

    center: float
    scale: float
    coef: np.ndarray
    variance: np.ndarray
    df: int

    @classmethod
    def of(cls, form: ReducedForm) -> "AndersonRubinCurve":
        if len(form.coef) > 1:
            raise InputError(
                "An Anderson-Rubin interval needs a single endogenous regressor. With several, "
                "test each point of interest."
            )
        size = torch.linalg.vector_norm(form.net @ form.residual_at(form.coef))
        scale = size / torch.linalg.vector_norm(form.net[:, 0])
        points = [form.regress(form.residual_at(form.coef + t * scale) / size) for t in (-1, 0, 1)]
        coef = torch.stack([coef for coef, _ in points]).cpu().numpy()
        below, at, above = (spread.matrix.cpu().numpy() for _, spread in points)
        return cls(
            float(form.coef),
            float(scale),
            np.array([coef[1], (coef[2] - coef[0]) / 2]),
            np.array([at, (above - below) / 2, (above + below) / 2 - at]),
            points[0][1].df,
        )

    def accepted(self, alpha: float) -> list[tuple[float, float]]:
        """The intervals in which the test does not reject; they may be unbounded, or none."""
        (a, b), count = self.coef, self.coef.shape[1]
        critical = count * special.fdtri(count, self.df, 1 - alpha)
        squares = np.array([np.outer(a, a), np.outer(a, b) + np.outer(b, a), np.outer(b, b)])
        slack = critical * self.variance - squares
        slack /= np.abs(slack).max()
        unit, zero = np.eye(count), np.zeros((count, count))
        roots = linalg.eigvals(
            np.block([[zero, unit], [-slack[0], -slack[1]]]),
            np.block([[unit, zero], [zero, slack[2]]]),
        )
        ends = np.unique(roots[np.isfinite(roots) & (roots.imag == 0)].real)
        reach = 1 + 4 * np.abs(ends).max(initial=0)
        intervals: list[tuple[float, float]] = []
        for low, high in pairwise([-math.inf, *ends.tolist(), math.inf]):
            t = (max(low, -reach) + min(high, reach)) / 2
            if np.linalg.eigvalsh(slack[0] + t * slack[1] + t**2 * slack[2])[0] >= 0:
                touches = bool(intervals) and intervals[-1][1] == low
                intervals.append((intervals.pop()[0] if touches else low, high))
        return [(self.center + self.scale * a, self.center + self.scale * b) for a, b in intervals]
