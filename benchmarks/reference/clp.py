"""Conditional linear predictors, with working paper 564's matrices written out unit by unit.

A unit is a dict with `y [T]`, `x [T, k]` and `t [T]`. A predictor is a pair of functions:
C(unit, theta) `[T, K]` and z(unit) `[K]`. Derivatives are by complex steps.
"""

import numpy as np


def units_of(frame, outcome, regressors, unit="unit", time="year"):
    """Units with two or more rows and a positive total: the others add zero to every sum."""
    units = [
        {"y": g[outcome].to_numpy(float), "x": g[regressors].to_numpy(float), "t": g[time].values}
        for _, g in frame.sort_values(time).groupby(unit)
    ]
    return [u for u in units if len(u["y"]) > 1 and u["y"].sum() > 0]


def exponential(x, beta):
    return np.exp(x @ beta)


def count_predictor(mean=exponential, k=None):
    """(5.5), with z = (1, n). The mean uses the first `k` parameters."""

    def coefficients(unit, theta):
        mu = mean(unit["x"], theta[:k])
        return np.column_stack([0 * mu, mu / mu.sum()])

    return coefficients, lambda unit: np.array([1, unit["y"].sum()])


def covariance_predictor(omega, k, mean=exponential):
    """(7.2), with z = n and `omega(mu, delta, t)`."""

    def coefficients(unit, theta):
        mu = mean(unit["x"], theta[:k])
        matrix = omega(mu, theta[k:], unit["t"])
        return ((matrix.sum(1) + mu * mu.sum()) / (matrix.sum() + mu.sum() ** 2))[:, None]

    return coefficients, lambda unit: np.array([unit["y"].sum()])


def power_omega(power):
    """(7.3), or (6.2) and (6.3) if there is no rho."""

    def omega(mu, delta, t):
        correlation = np.eye(len(t)) if len(delta) == 1 else delta[1] ** np.abs(t - t[:, None])
        return delta[0] * np.outer(mu**power, mu**power) * correlation

    return omega


def gradient(predictor, unit, theta):
    """The derivative of vec C, `[TK, P]`."""
    steps = 1e-30j * np.eye(len(theta))
    return np.column_stack([predictor[0](unit, theta + h).T.ravel().imag for h in steps]) / 1e-30


def spread(predictor, unit):
    """z kron I, `[TK, T]`."""
    return np.kron(predictor[1](unit)[:, None], np.eye(len(unit["y"])))


def moments(units, conditions, theta):
    """Scores `[N, M]` (3.13) and A `[M, P]` (3.21), for pairs of a predictor and D(unit, theta)."""
    scores, slope = [], 0
    for unit in units:
        own, rows = [], []
        for predictor, instruments in conditions:
            z, d = spread(predictor, unit), instruments(unit, theta)
            own.append(d.T @ z @ (unit["y"] - predictor[0](unit, theta) @ predictor[1](unit)))
            rows.append(d.T @ z @ z.T @ gradient(predictor, unit, theta))
        scores.append(np.concatenate(own))
        slope = slope + np.vstack(rows)
    return np.array(scores), slope


def quasi_score(predictor, k=None):
    """(5.15) for the first `k` parameters of a count predictor."""

    def instruments(unit, theta):
        p = predictor[0](unit, theta)[:, 1]
        slope = gradient(predictor, unit, theta)[len(p) :, :k]
        return np.vstack([slope / p[:, None], 0 * slope])

    return predictor, instruments


def least_squares(predictor, weight=None, first=0):
    """(3.24) with G = `weight(unit)`, for the parameters from `first` on."""

    def instruments(unit, theta):
        matrix = np.eye(len(unit["y"])) if weight is None else weight(unit)
        slope = gradient(predictor, unit, theta)[:, first:]
        return np.kron(np.eye(len(slope) // len(matrix)), matrix) @ slope

    return predictor, instruments


def held(condition, at):
    return condition[0], lambda unit, _: condition[1](unit, at)


def solve(units, conditions, start, weight=None):
    """Gauss-Newton on (3.10), or on (3.34) with `weight`. Gives theta, the scores and A."""
    theta = np.array(start, dtype=float)
    for _ in range(500):
        scores, slope = moments(units, conditions, theta)
        left = np.eye(len(theta)) if weight is None else slope.T @ weight
        step = np.linalg.solve(left @ slope, left @ scores.sum(0))
        if np.abs(step).max() < 1e-9:
            return theta, scores, slope
        theta = theta + step
    raise ArithmeticError("no convergence")


def estimate(units, conditions, start):
    """Theta and its variance (3.22)."""
    theta, scores, slope = solve(units, conditions, start)
    influence = np.linalg.solve(slope, scores.T)
    return theta, influence @ influence.T


def minimum_chi_square(units, conditions, preliminary, start, covariance=lambda s: s.T @ s):
    """Theta, its variance and the statistic (4.6), with L and the weight at `preliminary`."""
    conditions = [held(condition, preliminary) for condition in conditions]
    weight = np.linalg.inv(covariance(moments(units, conditions, preliminary)[0]))
    theta, scores, slope = solve(units, conditions, start, weight)
    return theta, np.linalg.inv(slope.T @ weight @ slope), scores.sum(0) @ weight @ scores.sum(0)


def moment_test(units, conditions, indicator, theta, weight=None):
    """N - SSR of (4.4), for an `indicator` condition and the conditions that gave theta."""
    scores, slope = moments(units, conditions, theta)
    left = np.eye(len(theta)) if weight is None else slope.T @ weight
    products, cross = moments(units, [indicator], theta)
    xi = products - (cross @ np.linalg.solve(left @ slope, left @ scores.T)).T
    ones = np.ones(len(xi))
    return ones @ xi @ np.linalg.lstsq(xi, ones, rcond=None)[0]
