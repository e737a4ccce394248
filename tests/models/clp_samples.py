"""Panels that satisfy the moment assumptions of working paper 564, and little more."""

import numpy as np
import pandas as pd

SLOPES = np.array([0.8, 0.4])
SIGMA2, RHO = 0.5, 0.5


def exponential(x1, x2):
    return np.exp(SLOPES[0] * x1 + SLOPES[1] * x2)


def simulate(kind, units, periods=5, seed=0, keep=1.0, mean=exponential):
    """`kind` is "count", "gamma", "gamma-ar1" or "count-ar1"; `keep` < 1 leaves gaps.

    The effect is correlated with x1. Counts have a dispersion that varies by unit.
    """
    rng = np.random.default_rng(seed)
    shape = (units, periods)
    level = rng.uniform(size=(units, 1))
    x1, x2 = level + rng.uniform(0.05, 2.5, shape), rng.uniform(0.05, 2, shape)
    effect, mu = np.exp(0.5 * level + rng.normal(0, 0.2, (units, 1))), mean(x1, x2)
    if kind == "count":
        excess = rng.uniform(0.1, 3, (units, 1))
        y = rng.poisson(rng.gamma(effect * mu / excess, excess))
    else:
        errors = positive_ar1(rng, shape, RHO if kind.endswith("ar1") else 0)
        y = effect * (mu * errors if kind.startswith("gamma") else mu + np.sqrt(mu) * (errors - 1))
    unit, year = np.divmod(np.arange(units * periods), periods)
    frame = pd.DataFrame(
        {"unit": unit, "year": 2000 + year, "x1": x1.ravel(), "x2": x2.ravel(), "y": y.ravel()}
    )
    return frame[rng.uniform(size=len(frame)) < keep].reset_index(drop=True)


def positive_ar1(rng, shape, rho):
    """Mean one, variance SIGMA2, and correlation rho**lag along the last axis."""
    variance = SIGMA2 * (1 + rho) / (1 - rho)
    errors = (1 - rho) * rng.gamma(1 / variance, variance, shape)
    errors[:, 0] = rng.gamma(1 / SIGMA2, SIGMA2, shape[0])
    for t in range(1, shape[1]):
        errors[:, t] += rho * errors[:, t - 1]
    return errors


def common_effect(periods, components=4, seed=0):
    """Counts that share an effect in each period; regressors and errors are serially correlated."""
    rng = np.random.default_rng(seed)
    x1, x2, errors = (positive_ar1(rng, (components, periods), 0.6) for _ in range(3))
    effect = positive_ar1(rng, (1, periods), 0.8)
    y = rng.poisson(effect * exponential(x1.clip(max=3), x2) * errors)
    part, time = np.divmod(np.arange(components * periods), periods)
    columns = {"x1": x1.clip(max=3).ravel(), "x2": x2.ravel(), "y": y.ravel()}
    return pd.DataFrame({"part": part, "time": time, **columns})


def exact_moments(kind, sigma2, patterns=6, periods=6, noise=0.0):
    """A small panel with gaps, in which the assumed means and covariances hold in the sample.

    Each pattern of regressors has 2T units, whose errors are plus and minus the columns of a root
    of the covariance. Random samples would need thousands of units to determine sigma2 and rho.
    """
    rng, frames = np.random.default_rng(0), []
    for pattern in range(patterns):
        year = np.sort(rng.choice(periods + 1, periods - pattern % 3, replace=False))
        x1, x2 = rng.uniform(0.05, 2.5, (2, len(year)))
        mu, rho = exponential(x1, x2), RHO if kind.endswith("ar1") else 0.0
        root = np.linalg.cholesky(len(year) * sigma2 * rho ** np.abs(year - year[:, None]))
        for error in np.vstack([root.T, -root.T]):
            y = (1 + pattern / 4) * (mu + error * (mu if kind.startswith("gamma") else mu**0.5))
            y *= 1 + noise * rng.normal(size=len(y))
            columns = {"unit": len(frames), "year": 2000 + year, "x1": x1, "x2": x2, "y": y}
            frames.append(pd.DataFrame(columns))
    return pd.concat(frames, ignore_index=True)
