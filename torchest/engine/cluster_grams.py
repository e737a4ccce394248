"""Cross-products by cluster, from which those under any cluster weights are one product."""

import torch
from torch import Tensor

from torchest.engine.effects import Effects
from torchest.engine.groups import Groups
from torchest.engine.linalg import identity
from torchest.engine.model import WORKING_VALUES
from torchest_kernels import linear_index, segment_sum, within

_MAX_DUMMIES = 64


def dummies_needed(columns: Tensor, effects: Effects, clusters: Groups) -> int | None:
    """How many effect levels must be estimated again under cluster weights; None if too many.

    An effect nested in the clusters needs none, because no cluster weight changes its means.
    """
    if all(factor.is_nested_in(clusters) for factor in effects.factors):
        dummies = 0
    else:
        dummies = effects.n_rest + (0 if effects.units.is_nested_in(clusters) else effects.n_units)
    return dummies if is_affordable(columns, clusters, dummies) else None


def is_affordable(columns: Tensor, clusters: Groups, dummies: int) -> bool:
    c, n = columns.shape
    memory = (c + dummies) ** 2 * clusters.size + dummies * n
    return dummies <= _MAX_DUMMIES and memory <= 2 * WORKING_VALUES + 8 * c * n


def cluster_grams(
    columns: Tensor, weights: Tensor | None, effects: Effects, clusters: Groups, dummies: int
) -> Tensor:
    """`[size, size, clusters]` for those dummies and then `columns [c, n]`, which are centred."""
    rows = [columns]
    levels = identity(dummies, columns)
    if dummies > effects.n_rest:
        rows.insert(0, linear_index(effects.layout, columns[:0], levels))
    elif dummies:
        rows.insert(0, columns.new_empty((dummies, columns.shape[-1])))
        within(
            effects.layout,
            None,
            columns.new_ones(columns.shape[-1]) if weights is None else weights,
            table=levels,
            out=rows[0],
        )
    stacked = torch.cat(rows) if dummies else columns
    grams = columns.new_empty((len(stacked), len(stacked), clusters.size), dtype=torch.float64)
    for j, column in enumerate(stacked):
        weighted = column if weights is None else column * weights
        grams[j, j:] = grams[j:, j] = segment_sum(
            stacked[j:], clusters.codes, clusters.size, weighted
        )
    return grams
