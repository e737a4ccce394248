"""The wild cluster bootstrap, literally: new outcomes and a new regression for each draw."""

from itertools import combinations

import numpy as np
from scipy.linalg import null_space

from benchmarks.reference import regression, variances


def wald(result, matrix, gap, ways):
    """t for one restriction, else Wald / q; no small-sample factor."""
    variance = sum(
        (-1) ** (size + 1)
        * variances.clustered(
            result, np.unique(np.c_[*chosen], axis=0, return_inverse=True)[1].ravel()
        )
        for size in range(1, len(ways) + 1)
        for chosen in combinations(ways, size)
    )
    middle = matrix @ variance @ matrix.T
    if np.linalg.eigvalsh(middle).min() <= 0:
        return np.nan
    return (
        gap[0] / np.sqrt(middle[0, 0])
        if len(gap) == 1
        else gap @ np.linalg.solve(middle, gap) / len(gap)
    )


def wild_statistics(y, x, z, weights, matrix, value, ways, multipliers, impose_null):
    """The sample's statistic and each draw's, for `multipliers [draws, n]`; WRE with `z`."""
    fit = regression.least_squares(y, x, z, weights=weights)
    coef = fit.coef
    if impose_null:
        free, particular = null_space(matrix), np.linalg.pinv(matrix) @ value
        restricted = regression.least_squares(y - x @ particular, x @ free, z, weights=weights)
        coef = particular + free @ restricted.coef
    u, first_stage_errors = y - x @ coef, 0 * x
    if z is not None:
        root = np.sqrt(weights)[:, None]
        slopes = np.linalg.lstsq(np.c_[z, u] * root, x * root, rcond=None)[0][:-1]
        first_stage_errors = x - z @ slopes
    draws = []
    for v in multipliers:
        new_x = x + first_stage_errors * (v[:, None] - 1)
        refit = regression.least_squares(new_x @ coef + u * v, new_x, z, weights=weights)
        draws.append(wald(refit, matrix, matrix @ (refit.coef - coef), ways))
    return wald(fit, matrix, matrix @ fit.coef - value, ways), np.array(draws)
