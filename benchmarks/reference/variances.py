"""Sandwich variances, with no small-sample factor."""

import numpy as np

from benchmarks.reference.effects import indicator


def clustered(result, ids):
    totals = indicator(ids).T @ result.scores
    return result.bread @ totals.T @ totals @ result.bread.T


def robust(result, leverage_power=0):
    """HC0, HC2 or HC3 for powers 0, 1 and 2."""
    scores = result.scores / (1 - result.leverage[:, None]) ** (leverage_power / 2)
    return result.bread @ scores.T @ scores @ result.bread.T


def bartlett(result, time, lag, unit=None):
    """Newey-West within `unit`, or Driscoll-Kraay, from the n by n matrix of weights."""
    kernel = np.clip(1 - np.abs(time[:, None] - time) / (lag + 1), 0, None)
    if unit is not None:
        kernel = kernel * (unit[:, None] == unit)
    return result.bread @ result.scores.T @ kernel @ result.scores @ result.bread.T
