"""A pilot fit on a part of a large sample, which spares the whole sample its first passes."""

from dataclasses import replace

import torch
from torch import Tensor

from torchest.engine.effects import Effects
from torchest.engine.groups import Groups
from torchest.engine.index import IndexEstimate, IndexModel
from torchest.engine.linalg import diagonal
from torchest_kernels import gather, within

MIN_ROWS = 400_000
_THINNING = 24
_MAX_LEVELS = 64
_MAX_INFLATION = 1e3


def pilot_start(model: IndexModel) -> tuple[Tensor, Tensor] | None:
    """Slopes and effects to start from, with units at zero, and the regressors' weighted squares.

    None unless the pilot shows that the regressors, as they stand, are far from collinear.
    """
    effects = model.effects
    if effects.layout.n < MIN_ROWS or model.batch_shape or effects.n_rest > _MAX_LEVELS:
        return None
    if 0 < effects.n_units < 40 * _THINNING:
        return None
    part = _thinned(model)
    if [f.size for f in part.effects.rest] != [f.size for f in effects.rest]:
        return None
    pilot: IndexEstimate = part.fit()
    assert pilot.information_inverse is not None
    sums = within(part.effects.layout, part.columns[:-1], pilot.curvature)
    squares = sums.squares + sums.between
    suitable = pilot.identified & (diagonal(pilot.information_inverse) * squares <= _MAX_INFLATION)
    if not bool(pilot.converged & suitable.all()):
        return None
    levels = [values - values.mean() for values in part.effects.split(pilot.effects_coef)]
    rest = levels[: effects.lead] + levels[effects.lead + 1 :]
    return torch.cat([pilot.coef, squares.new_zeros(effects.n_units), *rest]), _THINNING * squares


def _thinned(model: IndexModel) -> IndexModel:
    """Every so many units, or rows. Both keep the order that the layout needs."""
    effects, layout = model.effects, model.effects.layout
    rows = torch.arange(0, layout.n_units or layout.n, _THINNING, device=layout.device)
    if layout.offsets is None:
        effects = Effects.none(len(rows), layout.device)
    else:
        first, lengths = layout.offsets[rows], layout.offsets[rows + 1] - layout.offsets[rows]
        shift = torch.repeat_interleave(first - (lengths.cumsum(0) - lengths), lengths)
        rows = shift + torch.arange(len(shift), device=layout.device)
        factors = [Groups.from_ids(gather(factor.codes, rows)) for factor in effects.factors]
        effects, _ = Effects.arrange(factors, lead=effects.lead)
    weights, offset = (v if v is None else gather(v, rows) for v in (model.weights, model.offset))
    columns = gather(model.columns, rows)
    return replace(model, columns=columns, effects=effects, weights=weights, offset=offset)
