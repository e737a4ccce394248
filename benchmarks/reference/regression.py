"""Least squares, two-stage least squares and GLMs. `x [n, k]` includes any constant."""

from dataclasses import dataclass

import numpy as np
from scipy import special, stats

from benchmarks.reference.effects import absorb, indicator


@dataclass
class Result:
    coef: np.ndarray
    bread: np.ndarray
    scores: np.ndarray
    mean: np.ndarray
    pearson: float
    leverage: np.ndarray


def least_squares(y, x, z=None, effects=(), weights=None):
    w = np.ones(len(y)) if weights is None else weights
    k = x.shape[1]
    columns = np.column_stack([y, x] if z is None else [y, x, z])
    columns = absorb(columns, [indicator(ids) for ids in effects], w)
    outcome, x, z = columns[:, 0], columns[:, 1 : k + 1], columns[:, k + 1 :]
    fitted = z @ np.linalg.solve(z.T * w @ z, z.T * w @ x) if z.size else x
    bread = np.linalg.inv(fitted.T * w @ fitted)
    coef = bread @ (fitted.T @ (w * outcome))
    u = outcome - x @ coef
    leverage = w * (fitted @ bread * fitted).sum(1)
    return Result(coef, bread, fitted * (w * u)[:, None], y - u, w @ u**2, leverage)


# The link, its inverse, and the inverse's slope.
LINKS = {
    "identity": (lambda mu: mu, lambda eta: eta, np.ones_like),
    "log": (np.log, np.exp, np.exp),
    "logit": (special.logit, special.expit, stats.logistic.pdf),
    "probit": (special.ndtri, special.ndtr, stats.norm.pdf),
}
VARIANCES = {
    "gaussian": lambda mu, _: np.ones_like(mu),
    "poisson": lambda mu, _: mu,
    "binomial": lambda mu, _: mu * (1 - mu),
    "gamma": lambda mu, _: mu**2,
    "negative_binomial": lambda mu, alpha: mu + alpha * mu**2,
}


def glm(y, x, family, link, effects=(), weights=None, offset=0.0, dispersion=None, tol=1e-12):
    """Iteratively reweighted least squares. The sample must have no separated rows."""
    w = np.ones(len(y)) if weights is None else weights
    to_index, to_mean, slope = LINKS[link]
    dummies = [indicator(ids) for ids in effects]
    eta, change = to_index((y + y.mean()) / 2), np.inf
    for _ in range(2000):
        mu = to_mean(eta)
        variance = VARIANCES[family](mu, dispersion)
        h = w * slope(eta) ** 2 / variance
        working = eta - offset + (y - mu) / slope(eta)
        columns = absorb(np.column_stack([working, x]), dummies, h)
        within = columns[:, 1:]
        bread = np.linalg.inv(within.T * h @ within)
        coef = bread @ (within.T @ (h * columns[:, 0]))
        if change < tol:
            scores = within * (w * slope(eta) * (y - mu) / variance)[:, None]
            leverage = h * (within @ bread * within).sum(1)
            return Result(coef, bread, scores, mu, w @ ((y - mu) ** 2 / variance), leverage)
        updated = offset + working - (columns[:, 0] - within @ coef)
        eta, change = updated, np.abs(updated - eta).max()
    raise RuntimeError("IRLS did not converge")
