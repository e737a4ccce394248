"""Linear panel estimators from the n by n covariance matrix of the errors."""

import numpy as np

from benchmarks.reference.effects import indicator


def gls(y, x, covariance, unit, fixed=False):
    """Coefficients, (X' V^-1 X)^-1, the weighted residual sum of squares, and the unit sandwich."""
    dummies = indicator(unit).toarray()
    precision = np.linalg.inv(covariance)
    if fixed:
        weighted = precision @ dummies
        precision = precision - weighted @ np.linalg.solve(dummies.T @ weighted, weighted.T)
    bread = np.linalg.inv(x.T @ precision @ x)
    coef = bread @ x.T @ precision @ y
    u = y - x @ coef
    influence = dummies.T @ (x * (precision @ u)[:, None]) @ bread
    return coef, bread, u @ precision @ u, influence.T @ influence


def least_squares_residual(y, x):
    return y - x @ np.linalg.lstsq(x, y, rcond=None)[0]


def swamy_arora(y, x, unit):
    """The variances of the errors and of the effect; `x` includes the constant."""
    dummies = indicator(unit).toarray()
    lengths, design = dummies.sum(0), np.c_[x, dummies]
    errors = (least_squares_residual(y, design) ** 2).sum() / (
        len(y) - np.linalg.matrix_rank(design)
    )
    means = dummies.T @ np.c_[y, x] / lengths[:, None]
    df = len(lengths) - np.linalg.matrix_rank(means[:, 1:])
    between = (least_squares_residual(means[:, 0], means[:, 1:]) ** 2).sum() / df
    return errors, between - errors * np.mean(1 / lengths)


def pooled_components(y, x, unit):
    v = least_squares_residual(y, x)
    pairs = np.triu(unit[:, None] == unit, 1)
    effect = v @ pairs @ v / (pairs.sum() - x.shape[1])
    return v @ v / (len(y) - x.shape[1]) - effect, effect
