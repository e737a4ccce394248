"""Derivatives by autograd, in passes whose number does not grow with the rows."""

from collections.abc import Callable
from functools import partial
from typing import TypeVar

import torch
from torch import Tensor

Output = TypeVar("Output")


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

    mapped = over_leading(partial(member_jacobian, function), theta.ndim - 1)
    with torch.inference_mode(False):
        value, jacobian = mapped(theta.clone())
    return value.detach(), jacobian.detach()


def member_jacobian(
    function: Callable[[Tensor], Tensor], theta: Tensor, chunk_size: int | None = None
) -> tuple[Tensor, Tensor]:
    """A `function` of a batch `theta [..., p]` whose members do not interact.

    Gives `[..., *out]` and `[..., p, *out]`, both differentiable, working on `chunk_size`
    parameters at a time.
    """
    # The transpose of a reverse pass: forward mode lacks rules for many operations.
    value, pull_back = torch.func.vjp(function, theta)[:2]
    _, push_forward = torch.func.vjp(pull_back, torch.zeros_like(value))[:2]
    directions = torch.eye(theta.shape[-1], dtype=theta.dtype, device=theta.device)
    slopes = torch.func.vmap(
        lambda direction: push_forward((direction.expand(theta.shape),))[0], chunk_size=chunk_size
    )(directions)
    # Not out_dims, which fails when the function is constant.
    return value, slopes.movedim(0, theta.ndim - 1)


def member_gradient(function: Callable[[Tensor], Tensor], at: Tensor) -> Tensor:
    """The gradient of the sum of `function`, itself differentiable."""
    value, pull_back = torch.func.vjp(function, at)[:2]
    return pull_back(torch.ones_like(value))[0]


def over_leading(function: Callable[..., Output], dimensions: int) -> Callable[..., Output]:
    """`function`, vectorised over so many leading dimensions of its arguments."""
    for _ in range(dimensions):
        function = torch.func.vmap(function)
    return function
