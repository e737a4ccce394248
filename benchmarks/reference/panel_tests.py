"""Specification tests for count panels, by the literal regressions of Wooldridge (1990).

Each takes the fitted means, so it checks the test and not the fit. `x` holds every regressor but
the unit effects, with period dummies written out; `tested` counts its leading columns that make
indicators. One unit is handled at a time, with Kronecker products as printed.
"""

import numpy as np


def ones_on(products, clusters=None):
    """N - SSR from the regression of 1 on the products, summed by cluster first."""
    if clusters is not None:
        products = np.array([products[clusters == c].sum(0) for c in np.unique(clusters)])
    ones = np.ones(len(products))
    return len(ones) - np.sum(residuals(ones, products) ** 2)


def residuals(y, x):
    return y - x @ np.linalg.lstsq(x, y, rcond=None)[0]


def _by_unit(unit):
    return [np.flatnonzero(unit == i) for i in np.unique(unit)]


def _gradient(mean, x, unit):
    """The derivative of n p."""
    gradient = np.empty_like(x)
    for rows in _by_unit(unit):
        p = mean[rows] / mean[rows].sum()
        gradient[rows] = mean[rows].sum() * (np.diag(p) - np.outer(p, p)) @ x[rows]
    return gradient


def _tested_gradient(mean, x, unit, tested):
    """The tested columns of the gradient, less their weighted regression on the others."""
    root = np.sqrt(mean)[:, None]
    scaled = _gradient(mean, x, unit) / root
    return root * residuals(scaled[:, :tested], scaled[:, tested:])


def mean_products(y, mean, x, unit, weighted_indicator):
    """(5.19) and the regressors of (5.20), one row a unit."""
    root = np.sqrt(mean)
    purged = residuals(weighted_indicator, _gradient(mean, x, unit) / root[:, None])
    return np.array([((y - mean) / root)[rows] @ purged[rows] for rows in _by_unit(unit)])


def hausman_products(y, mean, x, unit, tested):
    indicator = np.sqrt(mean)[:, None] * _tested_gradient(mean, x, unit, tested)
    return mean_products(y, mean, x, unit, indicator)


def information_products(y, mean, x, unit, tested):
    """(5.21), one row a unit."""
    gradient, chosen = _gradient(mean, x, unit), _tested_gradient(mean, x, unit, tested)
    distinct = np.ravel_multi_index(np.triu_indices(tested), (tested, tested))
    moments, scores, a, j = [], [], 0, 0
    for rows in _by_unit(unit):
        m, u, d = mean[rows], (y - mean)[rows], gradient[rows]
        n, v = m.sum(), np.diag(m)
        omega = v - np.outer(m, m) / n
        omega_slope = [(np.diag(c) - (np.outer(c, m) + np.outer(m, c)) / n).ravel() for c in d.T]
        indicator = np.kron(chosen[rows], chosen[rows])[:, distinct]
        weighted = np.linalg.solve(np.kron(v, v), indicator)
        moments.append((np.outer(u, u) - omega).ravel() @ weighted)
        scores.append(u @ np.linalg.solve(v, d))
        a, j = a + d.T @ np.linalg.solve(v, d), j + np.array(omega_slope) @ weighted
    return np.array(moments) - np.array(scores) @ np.linalg.solve(a, j)


def added_products(residual, weight, x, unit, indicator):
    """For indicators added to the index, by a weighted regression with a dummy for each unit."""
    dummies, root = (unit[:, None] == np.unique(unit)).astype(float), np.sqrt(weight)[:, None]
    purged = residuals(root * indicator, root * np.c_[x, dummies])
    return dummies.T @ (purged * root * residual[:, None])
