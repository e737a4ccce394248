"""Which parameters of a conditional linear predictor the data determine, and how well."""

import torch
from torch import Tensor

from torchest.engine.linalg import diagonal, independent_in_gram, reciprocal, rounding_noise
from torchest.models.clp.estimator import CLP, ClpEstimate
from torchest.models.clp.shares import Shares
from torchest_kernels import combine, gram


def varying_columns(shares: Shares) -> tuple[Tensor, Tensor, Tensor]:
    """For an exponential mean: which x vary within units, which to keep, and which levels.

    Other effects come before the regressors, and each one's first level is its base.
    """
    k, size, device = len(shares.x), shares.size, shares.x.device
    origin = torch.zeros(size, dtype=torch.float64, device=device)
    cross, squares = origin.new_zeros((size, size)), origin.clone()
    for block in shares.blocks:
        columns = shares.log_mean(origin, block)[1].double()
        means = block.sum(columns) / block.sum(torch.ones_like(columns[0]))
        centred = block.apply(torch.sub, columns, means)
        cross, squares = cross + gram(centred, centred), squares + columns.square().sum(-1)
    varies = diagonal(cross).sqrt() > rounding_noise(squares.sqrt(), shares.x.dtype)
    order = torch.cat(
        [torch.arange(k, size, device=device).flip(0), torch.arange(k, device=device)]
    )
    kept = torch.empty_like(varies)
    kept[order] = independent_in_gram((cross * varies * varies[:, None])[order][:, order])
    return varies[:k], kept[:k], kept[k:]


def nonlinearity(model: CLP, estimate: ClpEstimate, parameters: Tensor) -> Tensor:
    """How far the predictor is from linear across the 95% interval of each of `parameters [q]`.

    The other parameters follow by their covariance. The result is the norm of the predictor's
    departure from its tangent over that of the tangent: above one, normal theory says little.
    """
    influence = estimate.moment_bread @ estimate.scores().double()
    columns = model.dependence.cross(influence[parameters], influence)
    variances = columns.gather(-1, parameters[:, None])
    steps = 2 * columns * reciprocal(variances).sqrt()
    steps = torch.stack([steps, -steps])
    tangent = departure = steps.new_zeros(())
    for block in model.predictor.blocks:
        here = model.predictor.predict(estimate.theta, block)
        linear = combine(steps, here.gradient)
        moved = here.residual - model.predictor.predict(estimate.theta + steps, block).residual
        squares = block.sum(torch.stack([linear, moved - linear]).double().square())
        squares = squares if model.weights is None else squares * model.weights[block.segments]
        tangent, departure = tangent + squares[0].sum(-1), departure + squares[1].sum(-1)
    return (departure / tangent).sqrt().nan_to_num(torch.inf).amax(0)
