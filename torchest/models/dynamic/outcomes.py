"""The left side tau(y, lambda) of a multiplicative model."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from torchest.engine.derivatives import value_and_jacobian
from torchest.errors import InputError
from torchest_kernels import combine

OutcomeFunction = Callable[[Tensor, Tensor], Tensor]


class Outcome(ABC):
    """A function of `y [j, n]` and of the last `parameters` elements of `theta [..., p]`."""

    parameters: int
    #: Whether some value of the parameters might make tau vanish, or the same in every row.
    can_collapse = False

    @abstractmethod
    def evaluate(self, y: Tensor, theta: Tensor) -> tuple[Tensor, Tensor]:
        """Values `[..., components, n]`, and their gradient `[..., parameters, components, n]`."""


@dataclass(frozen=True)
class LinearFeedback(Outcome):
    """The first row of y less a combination of the others, its lags. With none, y itself."""

    parameters: int = 0

    def evaluate(self, y: Tensor, theta: Tensor) -> tuple[Tensor, Tensor]:
        if not self.parameters:
            return y, y[1:, None]
        tau = y[0] - combine(theta[..., -self.parameters :], y[1:])
        return tau[..., None, :], -y[1:, None]


@dataclass(frozen=True)
class UserOutcome(Outcome):
    """`function(y [n] or [n, j], lambda)` gives `[n]` or `[n, components]`, row by row."""

    function: OutcomeFunction
    parameters: int
    can_collapse = True

    def evaluate(self, y: Tensor, theta: Tensor) -> tuple[Tensor, Tensor]:
        def checked(parameters: Tensor) -> Tensor:
            tau = self.function(y[0] if len(y) == 1 else y.mT, parameters)
            if not isinstance(tau, Tensor) or tau.ndim not in (1, 2) or len(tau) != y.shape[-1]:
                got = list(tau.shape) if isinstance(tau, Tensor) else type(tau).__name__
                raise InputError(
                    "outcome(y, parameters) must return a tensor with one value, or one row of "
                    f"values, for each row of y, not {got}."
                )
            return tau[None] if tau.ndim == 1 else tau.mT

        if not self.parameters:
            tau = checked(y.new_zeros(0))
            return tau, torch.zeros_like(tau)[None][:0]
        return value_and_jacobian(checked, theta[..., -self.parameters :].to(y.dtype))
