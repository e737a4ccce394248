"""Indicators `[q, K, n]` for tests of a conditional mean (Wooldridge 1991, sections 3 and 4)."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchest.engine.linalg import identity
from torchest.inference.spec.fitted_mean import FittedMean
from torchest.inference.spec.forms import Moment
from torchest.models.qmle.distributions import transform


def mean_moment(view: FittedMean, indicators: Tensor, rows: Tensor | None = None) -> Moment:
    """Theorem 3.1 on the `rows [n]` that are true: E[indicators' V^-1 (y - m)] = 0."""
    weights, frequency = view.working_weights, view.frequency
    if rows is not None:
        weights, frequency = weights * rows.repeat(len(view.y)), frequency * rows
    count = view.outcomes * float(frequency.sum(dtype=torch.float64))
    if view.incidental is not None:
        count -= 1 + sum(factor.size - 1 for factor in view.effects.factors)
    return Moment(
        view.working(view.residual),
        view.working(indicators),
        view.working(view.gradient),
        weights,
        view.effects or None,
        view.y.shape[-1],
        count,
    )


def in_each_mean(view: FittedMean, z: Tensor) -> Tensor:
    """Each of `z [q, n]` added to each outcome's mean."""
    if view.incidental is not None and view.distribution.is_positive:
        # An estimated effect depends on the outcomes, so it must cancel from indicator / V.
        z = z * (view.incidental - view.incidental.mean()).exp()
    return (z[:, None, None] * _shifts(view)[..., None]).flatten(0, 1)


def in_each_index(view: FittedMean, z: Tensor) -> Tensor:
    """Each of `z [q, n]` added to each index."""
    return (z[:, None, None] * view.by_index).flatten(0, 1)


def index_powers(view: FittedMean, powers: Sequence[int]) -> Tensor:
    index = view.index
    if view.link and view.spans_constant():
        # Lower powers are in the model or the test, so centring changes only the rounding.
        index = index - index.mean(-1, keepdim=True)
    index = index / index.abs().amax(-1, keepdim=True).clamp_min(torch.finfo(index.dtype).tiny)
    return torch.cat([index[:, None] ** power * view.by_index for power in powers])


def lagged_residuals(view: FittedMean, earlier: Tensor) -> Tensor:
    """Each outcome's own residual in the rows `earlier [lags, n]`."""
    own = _shifts(view)[:, None, :, None]
    return (own * view.residual[: view.outcomes, earlier][:, :, None]).flatten(0, 1)


def other_score(view: FittedMean, other: FittedMean, chosen: Tensor | None) -> Tensor:
    """(4.1): the moment is the score of the same mean under the `other` variance and weights."""
    directions = other.directions(chosen) * (other.weights / view.weights)
    return transform(view.distribution.variance(view.mean), directions)


def _shifts(view: FittedMean) -> Tensor:
    """The ways `[outcomes, K]` to raise one mean: for shares, at the expense of the last."""
    unit = identity(len(view.y), view.y)
    return unit[:-1] - unit[-1] if view.distribution.redundant else unit
