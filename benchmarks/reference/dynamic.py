"""GMM for panels with sequential moments, with each unit's instrument matrix written out.

Variables are `[units, periods]` arrays in which NaN is missing.
"""

from dataclasses import dataclass

import numpy as np


@dataclass
class Result:
    first: np.ndarray
    coef: np.ndarray
    vcov: np.ndarray
    hansen: float
    df: int


def wide(frame, name, unit="unit", time="year"):
    units, rows = np.unique(frame[unit].to_numpy(), return_inverse=True)
    periods = frame[time].to_numpy() - frame[time].min()
    values = np.full((len(units), periods.max() + 1), np.nan)
    values[rows, periods] = frame[name].to_numpy()
    return values


def lag(values, distance=1):
    shifted = np.full_like(values, np.nan)
    shifted[:, distance:] = values[:, :-distance]
    return shifted


def lag_instruments(values, first, last=None, collapse=False):
    """`[units, periods - 1, columns]`: lags `first` to `last` for the second period onwards."""
    n, periods = values.shape
    last = periods if last is None else last
    pairs = [
        (t, t - s) for t in range(1, periods) for s in range(periods) if first <= t - s <= last
    ]
    lags = sorted({distance for _, distance in pairs})
    z = np.zeros((n, periods - 1, len(lags if collapse else pairs)))
    values = np.nan_to_num(values)
    for j, (t, distance) in enumerate(pairs):
        z[:, t - 1, lags.index(distance) if collapse else j] = values[:, t - distance]
    return z


def default_instruments(x, first=1, last=None):
    """A constant for each period, and the lags of each of `x [units, periods, k]`."""
    n, periods, k = x.shape
    constants = np.broadcast_to(np.eye(periods - 1), (n, periods - 1, periods - 1))
    lags = [lag_instruments(x[..., j], first, last) for j in range(k)]
    return np.concatenate([constants, *lags], -1)


def exponential_residuals(y, x, transform="wooldridge", weights=None):
    """The function that gives r `[units, periods - 1]` and its gradient, and where r exists."""
    complete = ~np.isnan(y + x.sum(-1))
    valid = complete[:, 1:] & complete[:, :-1]
    used = np.pad(valid, ((0, 0), (1, 0))) | np.pad(valid, ((0, 0), (0, 1)))
    mass = used * (1.0 if weights is None else weights[:, None])
    y, x = np.nan_to_num(y), np.nan_to_num(x)
    x = x - np.tensordot(mass, x, 2) / mass.sum()
    change = np.diff(x, axis=1)

    def wooldridge(beta):
        ratio = y * np.exp(-x @ beta)
        return np.diff(ratio, axis=1), -np.diff(ratio[..., None] * x, axis=1)

    def chamberlain(beta):
        later = y[:, 1:] * np.exp(-change @ beta)
        return y[:, :-1] - later, later[..., None] * change

    return (wooldridge if transform == "wooldridge" else chamberlain), valid


def gauss_newton(residuals, z, weight, theta):
    flat = z.reshape(-1, z.shape[-1])
    for _ in range(500):
        r, gradient = residuals(theta)
        total, jacobian = flat.T @ r.ravel(), flat.T @ gradient.reshape(r.size, -1)
        step = -np.linalg.solve(jacobian.T @ weight @ jacobian, jacobian.T @ weight @ total)
        theta = theta + step
        if np.abs(step).max() < 1e-10:
            return theta, total, jacobian
    raise RuntimeError("no convergence")


def two_step(residuals, valid, z, start, weights=None, errors=None):
    """The first step is efficient if the residuals' covariance is `errors`, by default spherical.

    `weights` count copies of each unit.
    """
    z = z * valid[..., None]
    z = z if z.any((0, 1)).all() else z[..., z.any((0, 1))]
    weighted = z if weights is None else z * weights[:, None, None]
    spread = z if errors is None else errors @ z
    first_weight = np.linalg.inv(np.tensordot(weighted, spread, ([0, 1], [0, 1])))
    first, _, _ = gauss_newton(residuals, weighted, first_weight, start)
    psi = np.einsum("itm,it->im", z, residuals(first)[0])
    weight = np.linalg.inv(psi.T @ (psi if weights is None else psi * weights[:, None]))
    coef, total, jacobian = gauss_newton(residuals, weighted, weight, first)
    vcov = np.linalg.inv(jacobian.T @ weight @ jacobian)
    return Result(first, coef, vcov, total @ weight @ total, len(total) - len(coef))


def panel_gmm(y, x, z=None, transform="wooldridge", weights=None, start=None):
    residuals, valid = exponential_residuals(y, x, transform, weights)
    z = default_instruments(x) if z is None else z
    return two_step(residuals, valid, z, np.zeros(x.shape[-1]) if start is None else start, weights)


def transformation(complete, orthogonal):
    """Each unit's matrix `[periods - 1, periods]` that removes its effect."""
    n, periods = complete.shape
    matrices = np.zeros((n, periods - 1, periods))
    for i, t in zip(*np.nonzero(complete[:, :-1])):
        later = t + 1 + np.flatnonzero(complete[i, t + 1 :])
        if orthogonal and len(later):
            matrices[i, t, t], matrices[i, t, later] = 1, -1 / len(later)
            matrices[i, t] *= np.sqrt(len(later) / (len(later) + 1))
        elif not orthogonal and t + 1 in later:
            matrices[i, t, t : t + 2] = -1, 1
    return matrices


def arellano_bond(y, x, gmm, iv, orthogonal=False, system=False, collapse=False):
    """`gmm` lists (values, first lag, last lag), and `iv` values. A system has a constant first."""
    n, periods = y.shape
    complete = ~np.isnan(y + x.sum(-1))
    matrices = transformation(complete, orthogonal)
    z = np.concatenate([lag_instruments(*variable, collapse) for variable in gmm], -1)
    if system:
        matrices = np.concatenate([matrices, complete[..., None] * np.eye(periods)], 1)
        x = np.dstack([np.ones_like(y), x])
        levels = [np.ones((n, periods, 1))]
        for values, first, _ in gmm:
            change = values - lag(values)
            change = np.nan_to_num(lag(change, first - 1) if first > 1 else change)[..., None]
            levels.append(change if collapse else change * np.eye(periods))
        levels = np.concatenate(levels, -1)
        z = np.block(
            [
                [z, np.zeros((n, periods - 1, levels.shape[-1]))],
                [np.zeros((n, periods, z.shape[-1])), levels],
            ]
        )
    z = np.concatenate([z, *(matrices @ np.nan_to_num(values)[..., None] for values in iv)], -1)
    y, x = (matrices @ np.nan_to_num(y)[..., None])[..., 0], matrices @ np.nan_to_num(x)
    errors, start = matrices @ matrices.transpose(0, 2, 1), np.zeros(x.shape[-1])
    return two_step(lambda b: (y - x @ b, -x), matrices.any(-1), z, start, errors=errors)
