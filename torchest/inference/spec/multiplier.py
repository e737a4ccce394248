"""Multiplier-bootstrap draws of the statistic, each studentised by its own variance.

The statistic over-rejects when the products are skewed, because their total and their variance
then move together. Symmetric multipliers, or a variance held fixed, would miss exactly that.
"""

import torch
from torch import Tensor

from torchest.engine.dependence import Clustered, Dependence, Serial
from torchest.engine.groups import Groups
from torchest.engine.linalg import solve_positive
from torchest.engine.model import WORKING_VALUES
from torchest.engine.random import Stream

_TAIL_DEVIATIONS = 9


def independent_draws(
    values: Tensor, frequency: Tensor | None, reps: int, stream: Stream
) -> Tensor:
    """Statistics `[reps]` with each of the centred `values [q, n]` counted a Poisson(1) times.

    Every cumulant of that multiplier is one, so the draws keep the products' skewness and
    kurtosis. An observation with a `frequency [n]` gets the sum of that many multipliers.
    """
    q, n = values.shape
    frequency = values.new_ones(n) if frequency is None else frequency
    centred = values / frequency - values.sum(-1, keepdim=True) / frequency.sum()
    counts = _PoissonQuantiles(frequency)
    left, right = torch.triu_indices(q, q, device=values.device)
    width = max(1, WORKING_VALUES // (8 * len(left)))
    statistics = []
    for draws in _chunks(reps, max(n, 2 * q * q)):
        weights = counts(stream.uniform(draws, n))
        upper = values.new_zeros((len(draws), len(left)))
        for part, weight in zip(centred.split(width, -1), weights.split(width, -1)):
            upper.addmm_(weight, (part[left] * part[right]).mT)
        variance = values.new_empty((len(draws), q, q))
        variance[:, left, right] = variance[:, right, left] = upper
        statistics.append(_quadratic(weights @ centred.mT, variance))
    return torch.cat(statistics)


def symmetric_draws(whitened: Tensor, reps: int, stream: Stream) -> Tensor:
    """Statistics `[reps]` under random signs, which leave the variance of `whitened [q, n]` as is.

    For products that are nearly symmetric: heavy tails alone make resampling them too cautious.
    """
    n = whitened.shape[-1]
    signs = (stream.multipliers("rademacher", draws, n) for draws in _chunks(reps, n))
    return torch.cat([(chunk @ whitened.mT).square().sum(-1) for chunk in signs])


def dependent_draws(values: Tensor, dependence: Dependence, reps: int, stream: Stream) -> Tensor:
    """Statistics `[reps]` under Mammen's multipliers, which are shared by dependent `values`."""
    blocks, centred = _blocks(dependence), values - values.mean(-1, keepdim=True)
    statistics = []
    for draws in _chunks(reps, 4 * values.numel()):
        drawn = centred * blocks.spread(stream.multipliers("mammen", draws, blocks.size))[:, None]
        statistics.append(_quadratic(drawn.sum(-1), dependence.cross(drawn, drawn)))
    return torch.cat(statistics)


class _PoissonQuantiles:
    """Turns uniforms `[..., n]` into Poisson counts with these `means [n]`, by one table."""

    def __init__(self, means: Tensor) -> None:
        distinct, self.kind = means.unique(return_inverse=True)
        reach = int(_TAIL_DEVIATIONS * (float(distinct[-1]) ** 0.5 + 1))
        lowest = (distinct - reach).clamp_min(0)
        self.counts = lowest[:, None] + torch.arange(2 * reach, device=means.device)
        table = torch.special.gammaincc(self.counts + 1, distinct[:, None]).cummax(-1).values
        table[:, -1] = 1
        # Each mean's distribution function sits above the last, so one search serves all.
        self.table = (table + 2 * torch.arange(len(table), device=means.device)[:, None]).flatten()

    def __call__(self, uniform: Tensor) -> Tensor:
        return self.counts.take(torch.searchsorted(self.table, uniform.add_(2 * self.kind)))


def _blocks(dependence: Dependence) -> Groups:
    """The way with fewest clusters, the units, or runs of periods twice as long as the lag."""
    if isinstance(dependence, Clustered):
        return min(dependence.ways, key=lambda way: way.size)
    assert isinstance(dependence, Serial)
    return dependence.unit or Groups.from_ids(dependence.period // (2 * dependence.lag + 1))


def _chunks(reps: int, values_per_draw: int) -> list[range]:
    size = max(1, WORKING_VALUES // (2 * values_per_draw))
    return [range(start, min(start + size, reps)) for start in range(0, reps, size)]


def _quadratic(total: Tensor, variance: Tensor) -> Tensor:
    return (total * solve_positive(variance, total[..., None])[..., 0]).sum(-1)
