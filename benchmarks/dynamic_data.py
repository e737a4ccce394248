"""Seeded dynamic panels with known parameters. Each has a unit effect that moves its regressors."""

import numpy as np
import pandas as pd

_BURN_IN = 10


def simulate(step, units, periods, seed, **start):
    """`step(rng, effect, **last period's variables)` gives this period's."""
    rng = np.random.default_rng(seed)
    effect = rng.normal(0, 0.4, units)
    history = [{name: np.full(units, float(value)) for name, value in start.items()}]
    for _ in range(_BURN_IN + periods):
        history.append(step(rng, effect, **history[-1]))
    unit, year = np.divmod(np.arange(units * periods), periods)
    columns = {name: np.stack([h[name] for h in history[-periods:]], 1).ravel() for name in start}
    return pd.DataFrame({"unit": unit, "year": year, **columns})


def _noise(rng, like, sd):
    return rng.normal(0, sd, len(like))


def _next_x(rng, effect, x, u):
    """Persistent, and moved by the last multiplicative error."""
    return 0.5 * x + 0.2 * effect + 0.3 * np.tanh(u - 1) + _noise(rng, x, 0.5)


def _counts(rng, mean):
    y = rng.poisson(mean).astype(float)
    return {"y": y, "u": y / mean}


def distributed_lag(units, periods=6, seed=0):
    """E[y] = effect * exp(0.4 x + 0.2 l(x, 1))."""

    def step(rng, effect, x, y, u):
        now = _next_x(rng, effect, x, u)
        return {"x": now, **_counts(rng, np.exp(1.5 + 0.4 * now + 0.2 * x + effect))}

    return simulate(step, units, periods, seed, x=0, y=1, u=1)


def lagged_outcome(units, periods=6, seed=0):
    """E[y] = effect * exp(0.3 l(log1p(y), 1) + 0.4 l(x, 1))."""

    def step(rng, effect, x, y, u):
        counts = _counts(rng, np.exp(1 + 0.3 * np.log1p(y) + 0.4 * x + effect))
        return {"x": _next_x(rng, effect, x, counts["u"]), **counts}

    return simulate(step, units, periods, seed, x=0, y=1, u=1)


def endogenous(units, periods=6, seed=0):
    """y = effect * exp(0.4 x - 0.3 d) * u, where d moves with u; z moves d and not u."""

    def step(rng, effect, x, d, z, y, u):
        shock, z = _noise(rng, x, 0.3), _noise(rng, x, 0.4)
        x, d = _next_x(rng, effect, x, u), 0.6 * d + 0.1 * effect + shock + z
        u = np.exp(shock - 0.3**2 / 2)
        return {"x": x, "d": d, "z": z, "y": np.exp(0.4 * x - 0.3 * d + effect) * u, "u": u}

    return simulate(step, units, periods, seed, x=0, d=0, z=0, y=1, u=1)


def expectations(units, periods=6, seed=0):
    """E[y] = effect * exp(0.4 x + 0.5 E[f(z, 1)]), where the expectation is not observed."""

    def step(rng, effect, x, z, y, u):
        x, z = _next_x(rng, effect, x, u), 0.6 * z + 0.1 * effect + _noise(rng, z, 0.5)
        expected = 0.6 * z + 0.1 * effect
        return {"x": x, "z": z, **_counts(rng, np.exp(2 + 0.4 * x + 0.5 * expected + effect))}

    return simulate(step, units, periods, seed, x=0, z=0, y=1, u=1)


def binary_choice(units, periods=6, seed=0):
    """P(y = 1) = Phi(effect + 1) * logistic(1 + x): two hurdles, both of which must be passed."""

    def step(rng, effect, x, y):
        x = 0.3 * x + 0.5 * effect + 0.5 * y + rng.uniform(-2.5, 2.5, len(x))
        willing, able = 1 + x + rng.logistic(size=len(x)) > 0, effect + 1 > _noise(rng, x, 1)
        return {"x": x, "y": 1.0 * (willing & able)}

    return simulate(step, units, periods, seed, x=0, y=0)


def linear_feedback(units, periods=6, seed=0):
    """E[y] = 0.3 l(y, 1) + effect * exp(0.5 x)."""

    def step(rng, effect, x, y, u):
        x = _next_x(rng, effect, x, u)
        return {"x": x, **_counts(rng, 0.3 * y + np.exp(1 + 0.5 * x + effect))}

    return simulate(step, units, periods, seed, x=0, y=1, u=1)


def euler(units, periods=6, seed=0):
    """E[growth ** -2 * return] = effect * exp(0.3 x), for the gross returns `bond` and `stock`."""

    def step(rng, effect, x, growth, bond, stock, u):
        x = _noise(rng, x, 0.2)
        bond = np.exp(0.01 + 0.5 * np.log(bond) + 0.2 * np.log(u) + _noise(rng, x, 0.1))
        u = np.exp(_noise(rng, x, 0.05) - 0.05**2 / 2)
        growth = (bond / (np.exp(0.05 * effect + 0.3 * x) * u)) ** (1 / 2)
        stock = bond * np.exp(_noise(rng, x, 0.1) - 0.1**2 / 2)
        return {"x": x, "growth": growth, "bond": bond, "stock": stock, "u": u}

    return simulate(step, units, periods, seed, x=0, growth=1, bond=1, stock=1, u=1)


def autoregression(units, periods=8, seed=0, moving_average=0.0):
    """y = 0.5 l(y, 1) + 0.3 x - 0.2 w + effect + u, with x predetermined and w exogenous."""

    def step(rng, effect, x, w, y, e):
        x, w = 0.4 * x + 0.3 * effect + 0.3 * e + _noise(rng, x, 1), _noise(rng, x, 1)
        shock = _noise(rng, x, 1) * np.sqrt(0.5 + 0.5 * w**2)
        y = 0.5 * y + 0.3 * x - 0.2 * w + effect + shock + moving_average * e
        return {"x": x, "w": w, "y": y, "e": shock}

    return simulate(step, units, periods, seed, x=0, w=0, y=0, e=0)
