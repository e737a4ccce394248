"""Derivatives by autograd, in passes whose number does not grow with the rows."""

from collections.abc import Callable

import torch
from torch import Tensor


def row_derivatives(
    function: Callable[[Tensor], Tensor], index: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """The value, slope and second derivative of an elementwise `function` at `index`."""
    with torch.inference_mode(False), torch.enable_grad():
        index = index.detach().clone().requires_grad_()
        value = function(index)
        (slope,) = torch.autograd.grad(value.sum(), index, create_graph=True)
        (second,) = torch.autograd.grad(slope.sum(), index)
    return value.detach(), slope.detach(), second


def value_and_jacobian(
    function: Callable[[Tensor], Tensor], theta: Tensor
) -> tuple[Tensor, Tensor]:
    """A user's `function` of one vector, at each of `theta [..., p]`.

    Gives `[..., *out]` and `[..., p, *out]`, in one vectorised pass over the parameters.
    """

    def at(point: Tensor) -> tuple[Tensor, Tensor]:
        # The transpose of a reverse pass: forward mode lacks rules for many operations.
        value, pull_back = torch.func.vjp(function, point)[:2]
        _, push_forward = torch.func.vjp(pull_back, torch.zeros_like(value))[:2]
        directions = torch.eye(len(point), dtype=point.dtype, device=point.device)
        return value, torch.func.vmap(lambda direction: push_forward((direction,))[0])(directions)

    mapped: Callable[[Tensor], tuple[Tensor, Tensor]] = at
    for _ in theta.shape[:-1]:
        mapped = torch.func.vmap(mapped)
    with torch.inference_mode(False):
        value, jacobian = mapped(theta.clone())
    return value.detach(), jacobian.detach()
