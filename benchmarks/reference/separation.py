"""Separated rows by linear programming."""

import numpy as np
from scipy.optimize import linprog


def separated_rows(design, side):
    """`side` is -1 or +1 where the outcome is at its lower or upper bound, and 0 between.

    Maximises the sum of t, with t <= side * (design @ b), 0 <= t <= 1, and design @ b = 0 between.
    """
    bound = side != 0
    k, m = design.shape[1], int(bound.sum())
    solution = linprog(
        np.r_[np.zeros(k), -np.ones(m)],
        A_ub=np.c_[-side[bound, None] * design[bound], np.eye(m)],
        b_ub=np.zeros(m),
        A_eq=np.c_[design[~bound], np.zeros((len(side) - m, m))],
        b_eq=np.zeros(len(side) - m),
        bounds=[(None, None)] * k + [(0, 1)] * m,
    )
    flagged = np.zeros(len(side), dtype=bool)
    flagged[bound] = solution.x[k:] > 0.5
    return flagged
