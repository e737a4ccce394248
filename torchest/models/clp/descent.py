"""Gauss-Newton steps, and Newton's for the members that those leave unfinished."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import torch
from torch import Tensor

from torchest.engine.linalg import (
    diagonal,
    identity,
    independent_in_gram,
    inverse_on,
    matvec,
    reciprocal,
)
from torchest.engine.newton import Local, Solution, newton
from torchest.engine.status import Status

_GAUSS_NEWTON_STEPS = 15
_NEWTON_STEPS = 120


@dataclass(frozen=True)
class Slope:
    """An objective's `value`, minus its gradient, and its expected Hessian."""

    value: Tensor
    pull: Tensor
    information: Tensor


def descend(
    evaluate: Callable[[Tensor], Slope], start: Tensor, scale: Tensor, dtype: torch.dtype
) -> Solution:
    """Minimise from `start [..., p]`. A parameter waits while the others leave it no effect.

    Gauss-Newton is fast when residuals are small beside the information. Where it is not, the
    Hessian comes from differences of the gradient, which changes the path but not the solution.
    """

    def linearize(theta: Tensor, *, exact: bool) -> Local:
        here = evaluate(theta)
        kept = independent_in_gram(here.information)
        step = matvec(inverse_on(here.information, kept), here.pull)
        if exact:
            better = matvec(inverse_on(hessian(theta, here), kept), here.pull)
            step = torch.where(better.isfinite().all(-1, keepdim=True), better, step)
        return Local(here.value, step, (step * here.pull).sum(-1))

    def hessian(theta: Tensor, here: Slope) -> Tensor:
        natural = (scale[..., None] * reciprocal(diagonal(here.information))).sqrt()
        widths = natural * torch.finfo(dtype).eps ** 0.5
        pulls = [evaluate(theta + widths * axis).pull for axis in identity(theta.shape[-1], theta)]
        columns = (here.pull[..., None] - torch.stack(pulls, -1)) * reciprocal(widths)[..., None, :]
        return (columns + columns.mT) / 2

    solve = partial(newton, scale=scale, dtype=dtype)
    quick = solve(partial(linearize, exact=False), start, max_steps=_GAUSS_NEWTON_STEPS)
    if not start.shape[-1] or not bool((quick.status == Status.STEP_LIMIT).any()):
        return quick
    slow = solve(partial(linearize, exact=True), quick.theta, max_steps=_NEWTON_STEPS)
    return replace(slow, steps=quick.steps + slow.steps)
