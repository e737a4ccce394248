"""Econometric estimators as batched PyTorch programs, under a thin pandas interface."""

from torchest.api.fit import Fit
from torchest.api.glm import feglm, fepois
from torchest.api.linear import feols
from torchest.api.options import ssc
from torchest.errors import ConvergenceError, InputError, TorchestError, TorchestWarning
from torchest.inference.hypothesis import Test

__all__ = [
    "ConvergenceError",
    "Fit",
    "InputError",
    "Test",
    "TorchestError",
    "TorchestWarning",
    "feglm",
    "feols",
    "fepois",
    "ssc",
]
