"""Derivatives of a function of each row's index, in passes whose number does not grow with rows."""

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
