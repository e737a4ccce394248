"""Intervals and p-values from draws. Arrays are NumPy: `draws [reps, q]`, the rest `[q]`."""

import numpy as np
from scipy.special import ndtr, ndtri

METHODS = ("percentile", "basic", "studentized", "bca")


def percentile(draws: np.ndarray, alpha: float) -> np.ndarray:
    return np.quantile(draws, [alpha / 2, 1 - alpha / 2], axis=0)


def pivotal(
    pivots: np.ndarray, estimate: np.ndarray, scale: np.ndarray | float, alpha: float
) -> np.ndarray:
    """For `pivots` that mimic (estimate - truth) / scale."""
    return estimate - scale * percentile(pivots, alpha)[::-1]


def bca(
    draws: np.ndarray, estimate: np.ndarray, acceleration: np.ndarray, alpha: float
) -> np.ndarray:
    bias = _bias(draws, estimate)
    z = bias + ndtri([[alpha / 2], [1 - alpha / 2]])
    stretch = 1 - acceleration * z
    levels = np.where(stretch > 0, ndtr(bias + z / np.where(stretch > 0, stretch, 1)), z > 0)
    position = levels * (len(draws) - 1)
    ordered = np.sort(draws, axis=0)
    below, above = (
        np.take_along_axis(ordered, f(position).astype(int), 0) for f in (np.floor, np.ceil)
    )
    return below + (position % 1) * (above - below)


def equal_tailed_pvalue(draws: np.ndarray, point: np.ndarray) -> np.ndarray:
    """Twice the smaller share of draws beyond `point`, which counts as a draw itself."""
    beyond = np.minimum((draws <= point).sum(0), (draws >= point).sum(0))
    return np.minimum(1, 2 * (1 + beyond) / (1 + len(draws)))


def bca_pvalue(
    draws: np.ndarray, estimate: np.ndarray, acceleration: np.ndarray, value: np.ndarray
) -> np.ndarray:
    """The level at which the BCa interval ends at `value`."""
    bias = _bias(draws, estimate)
    z = _bias(draws, value) - bias
    return 2 * ndtr(-np.abs(z / np.maximum(1 + acceleration * z, 1e-12) - bias))


def acceleration(influence: np.ndarray, copies: np.ndarray | float) -> np.ndarray:
    """A sixth of the skewness of the sum of `influence [q, clusters]`."""
    centred = (
        influence - np.average(influence, 1, np.broadcast_to(copies, influence.shape))[:, None]
    )
    second, third = ((copies * centred**power).sum(1) for power in (2, 3))
    return third / (6 * np.where(second > 0, second, 1) ** 1.5)


def _bias(draws: np.ndarray, point: np.ndarray) -> np.ndarray:
    share = ((draws < point).sum(0) + (draws <= point).sum(0)) / (2 * len(draws))
    return ndtri(np.clip(share, 1 / (1 + len(draws)), len(draws) / (1 + len(draws))))
