"""Seeded data sets on which speed is measured."""

import numpy as np
import pandas as pd


def regressors(k):
    return " + ".join(names(k))


def names(k):
    return [f"x{j}" for j in range(1, k + 1)]


def count_panel(units, periods=10, k=10, seed=0, keep=1.0, shuffle=False):
    """Overdispersed counts `y` and a linear outcome `w`; `keep` is the share of rows kept."""
    rng = np.random.default_rng(seed)
    unit, year = np.divmod(np.arange(units * periods), periods)
    frame, index = _regressors_and_index(rng, rng.normal(0, 0.7, units)[unit], year, k)
    frame = frame.assign(
        y=rng.poisson(np.exp(index) * rng.gamma(2.0, 0.5, len(unit))),
        w=index + rng.normal(size=len(unit)),
        unit=unit,
        year=year,
        state=unit % 50,
    )
    frame = frame[rng.random(len(unit)) < keep] if keep < 1 else frame
    return (frame.sample(frac=1, random_state=seed) if shuffle else frame).reset_index(drop=True)


def worker_firm(rows, k=5, hard=False, seed=0):
    """Ten years of workers in firms of about 23. If `hard`, the firms form one thin chain."""
    rng = np.random.default_rng(seed)
    workers, firms = rows // 10, rows // 230
    row = np.arange(10 * workers)
    worker, year = np.divmod(row, 10)
    firm = row % firms if hard else rng.integers(0, firms, len(row))
    effect = rng.normal(0, 0.5, workers)[worker] + rng.normal(0, 0.5, firms)[firm]
    frame, index = _regressors_and_index(rng, effect, year, k)
    y = rng.poisson(np.exp(index))
    return frame.assign(
        y=y, w=index + rng.normal(size=len(row)), worker=worker, firm=firm, year=year
    )


def feedback_panel(units, periods=8, beta=0.5, seed=0):
    """Counts whose last shock moves the next `x`, so that `x` is only predetermined."""
    rng = np.random.default_rng(seed)
    burn_in = 10
    effect = rng.normal(0, 0.5, units)
    x, y = np.empty((2, burn_in + periods, units))
    last_x, surprise = effect, np.zeros(units)
    for t in range(burn_in + periods):
        x[t] = last_x = (
            0.5 * last_x + 0.2 * effect + 0.3 * np.tanh(surprise) + rng.normal(0, 0.5, units)
        )
        mean = np.exp(0.5 + beta * x[t] + effect)
        y[t] = rng.poisson(mean)
        surprise = y[t] / mean - 1
    unit, year = np.divmod(np.arange(units * periods), periods)
    counts = y[burn_in:].T.ravel().astype(np.int64)
    return pd.DataFrame({"unit": unit, "year": year, "x": x[burn_in:].T.ravel(), "y": counts})


def _regressors_and_index(rng, effect, year, k):
    x = rng.normal(size=(k, len(effect))) + effect / 2
    index = np.linspace(0.3, -0.2, k) @ x + effect + 0.03 * year
    return pd.DataFrame(dict(zip(names(k), x))), index
