"""An `nn.Module` as a mean function of one vector of parameters."""

import copy
from itertools import product

import torch
from torch import Tensor

from torchest.errors import InputError


class ModuleFunction:
    """`module(x [n, k])` as `function(x, theta)`, where theta is its trainable parameters.

    `start` names them, as in `0.weight[1,2]`, and holds their present values. The caller's module
    is not changed: this is a copy of it, in evaluation mode.
    """

    def __init__(self, module: torch.nn.Module) -> None:
        self.__name__ = type(module).__name__
        trainable = {name: p for name, p in module.named_parameters() if p.requires_grad}
        if not trainable:
            raise InputError("The module given as mean= has no trainable parameter to estimate.")
        self._module = copy.deepcopy(module).eval().requires_grad_(False)
        self._shapes = {name: parameter.shape for name, parameter in trainable.items()}
        self.start = {
            f"{name}[{','.join(map(str, at))}]" if at else name: value
            for name, parameter in trainable.items()
            for at, value in zip(
                product(*map(range, parameter.shape)), parameter.flatten().tolist()
            )
        }

    def __call__(self, x: Tensor, theta: Tensor) -> Tensor:
        fixed = (*self._module.named_parameters(), *self._module.named_buffers())
        state = {name: t.to(x) if t.is_floating_point() else t.to(x.device) for name, t in fixed}
        sizes = [shape.numel() for shape in self._shapes.values()]
        for (name, shape), values in zip(self._shapes.items(), theta[: sum(sizes)].split(sizes)):
            state[name] = values.reshape(shape)
        try:
            mean = torch.func.functional_call(self._module, state, (x,))
        except RuntimeError as error:
            raise InputError(
                f"The module given as mean= failed on x of shape {list(x.shape)}, which has one "
                f"column for each of the formula's, any intercept included: {error}"
            ) from error
        return mean[:, 0] if isinstance(mean, Tensor) and mean.shape[1:] == (1,) else mean
