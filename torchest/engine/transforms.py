"""Running a solver out of sight of autograd, `torch.func`, `torch.compile` and autocast.

Solvers branch on their data and write into buffers, which none of those can follow. They get
plain tensors instead, in which each enclosing `vmap` is one more leading batch dimension.
"""

import sys
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import wraps
from typing import Any, ParamSpec, Self, TypeVar

import torch
from torch import Tensor
from torch._C import _functorch
from torch.autograd import forward_ad
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_leaves, tree_map_only

from torchest.errors import InputError

Arguments = ParamSpec("Arguments")
Output = TypeVar("Output")


def eager(function: Callable[Arguments, Output]) -> Callable[Arguments, Output]:
    """Make `function` a break in a compiled graph, and keep autocast from lowering its products."""

    def in_full_precision(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Output:
        for device in ("cpu", "cuda"):
            if torch.is_autocast_enabled(device):
                with torch.autocast(device, enabled=False):
                    return in_full_precision(*args, **kwargs)
        return function(*args, **kwargs)

    @wraps(function)
    def wrapper(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Output:
        # Importing the compiler takes a second, and nothing is being compiled until it is loaded.
        if torch.compiler.is_compiling() or "torch._dynamo" in sys.modules:
            return torch.compiler.disable(in_full_precision)(*args, **kwargs)
        return in_full_precision(*args, **kwargs)

    return wrapper


def is_tracked(*tensors: Tensor | None) -> bool:
    """Whether a derivative may be asked of what is now computed from these."""
    for tensor in tensors:
        while tensor is not None and _functorch.is_batchedtensor(tensor):
            tensor = _functorch.get_unwrapped(tensor)
        if tensor is not None and (
            _functorch.is_gradtrackingtensor(tensor)
            or (tensor.requires_grad and torch.is_grad_enabled())
            or forward_ad.unpack_dual(tensor).tangent is not None
        ):
            return True
    return False


def off_tape(
    solve: Callable[..., tuple[Output, Sequence[Tensor]]], *tensors: Tensor
) -> tuple[Output, tuple[Tensor, ...]]:
    """`solve(depth, *plain tensors)`, which gives any object and some tensors with no derivative.

    Each of the `depth` maps over these tensors puts a dimension in front of all of them, of size
    one where a tensor is not mapped. The tensors returned must have those dimensions in full.
    """
    payload = []

    def call(depth: int, *plain: Tensor) -> tuple[Tensor, ...]:
        with torch.inference_mode(False), torch.no_grad():
            found, outputs = solve(depth, *plain)
        payload.append(found)
        return tuple(output.detach() for output in outputs)

    outputs = _OffTape.apply(call, 0, *(tensor.detach() for tensor in tensors))
    return payload[0], outputs


def mapped_first(tensor: Tensor, dim: int | None) -> Tensor:
    return tensor[None] if dim is None else tensor.movedim(dim, 0)


class _OffTape(torch.autograd.Function):
    @staticmethod
    def forward(call: Callable[..., Any], depth: int, *tensors: Tensor) -> Any:
        return call(depth, *tensors)

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Any) -> None:
        ctx.mark_non_differentiable(*output)

    @staticmethod
    def vmap(info: Any, dims: Any, call: Callable[..., Any], depth: int, *tensors: Tensor) -> Any:
        outputs = _OffTape.apply(call, depth + 1, *map(mapped_first, tensors, dims[2:]))
        return outputs, (0,) * len(outputs)


@dataclass(frozen=True, eq=False)
class Closure:
    """A `function` of one tensor, and the tensors of enclosing transforms that it `captured`.

    Those are valid only inside their transforms, so `off_tape` must be given them too.
    """

    function: Callable[[Tensor], Tensor]
    captured: tuple[Tensor, ...]

    @classmethod
    def of(cls, function: Callable[[Tensor], Tensor], at: Tensor) -> Self:
        if not torch._C._are_functorch_transforms_active():
            return cls(function, ())
        at = at.clone()
        with _Recording(at) as recording:
            function(at)
        return cls(function, tuple(recording.captured.values()))

    def on_plain(self, depth: int, plain: Sequence[Tensor]) -> Callable[[Tensor], Tensor]:
        """The function of an argument with `depth` more leading dimensions, within `off_tape`."""
        if not plain:
            return self.function

        def substituted(at: Tensor, *tensors: Tensor) -> Tensor:
            with _Substituting(dict(zip(map(id, self.captured), tensors))):
                return self.function(at)

        mapped: Callable[..., Tensor] = substituted
        for level in reversed(range(depth)):
            dims = (0 if tensor.shape[level] > 1 else None for tensor in plain)
            mapped = torch.func.vmap(mapped, in_dims=(0, *dims))
        tensors = [tensor.squeeze(tuple(range(depth))) if depth else tensor for tensor in plain]
        return lambda at: mapped(at, *tensors)


class _Recording(TorchFunctionMode):
    def __init__(self, argument: Tensor) -> None:
        super().__init__()
        self.captured: dict[int, Tensor] = {}
        self._made = {id(argument): argument}
        self._level = _functorch.current_level()

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        for value in tree_leaves((args, kwargs)):
            if isinstance(value, Tensor) and id(value) not in self._made:
                outer = self._outside_own_transforms(value)
                if id(outer) not in self._made and _functorch.is_functorch_wrapped_tensor(outer):
                    self.captured[id(outer)] = outer
        result = func(*args, **(kwargs or {}))
        for value in tree_leaves(result):
            if isinstance(value, Tensor):
                outer = self._outside_own_transforms(value)
                self._made |= {id(value): value, id(outer): outer}
        return result

    def _outside_own_transforms(self, tensor: Tensor) -> Tensor:
        while _functorch.maybe_get_level(tensor) > self._level:
            tensor = _functorch.get_unwrapped(tensor)
        return tensor


class _Substituting(TorchFunctionMode):
    def __init__(self, replacements: dict[int, Tensor]) -> None:
        super().__init__()
        self._replacements = replacements

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        args, kwargs = tree_map_only(Tensor, self._replaced, (args, kwargs or {}))
        return func(*args, **kwargs)

    def _replaced(self, tensor: Tensor) -> Tensor:
        """Also inside the wrappers of any transforms that the function applies itself."""
        if id(tensor) in self._replacements:
            return self._replacements[id(tensor)]
        if not _functorch.is_functorch_wrapped_tensor(tensor):
            return tensor
        inner = _functorch.get_unwrapped(tensor)
        if (replaced := self._replaced(inner)) is inner:
            return tensor
        if not _functorch.is_batchedtensor(tensor):
            raise InputError(
                "Under torch.func, the function cannot itself differentiate with respect to a "
                "tensor from outside. Pass a clone of that tensor, made inside the function."
            )
        dim, level = _functorch.maybe_get_bdim(tensor), _functorch.maybe_get_level(tensor)
        return _functorch._add_batch_dim(replaced, dim, level)
