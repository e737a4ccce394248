"""Econometric estimators as batched PyTorch programs, under a thin pandas interface."""
# ruff: noqa: I001, E402, RUF100

from torchest.api.bootstrap_result import Bootstrap
from torchest.api.fit import Fit
from torchest.api.glm import feglm, fepois
from torchest.api.linear import feols
from torchest.api.options import ssc
from torchest.errors import ConvergenceError, InputError, TorchestError, TorchestWarning
from torchest.inference.hypothesis import Test

__all__ = [
    "Bootstrap",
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
from torchest.api.gmm import *
from torchest.api.clp import *
from torchest.api.panel_gmm import *
from torchest.api.arellano_bond import *
from torchest.api.qmle import *
from torchest.api.diagnose import *
from torchest import spec  # noqa: F401
from torchest.api.streaming import *
from torchest.api.systems import *
from torchest.api.iv import *
from torchest.api.info import *
from torchest.api.linear_panel import between, first_differences, hausman_taylor, random_effects  # noqa: F401
from torchest.api.panel_gls import chamberlain, panel_gls  # noqa: F401
from torchest.api.slopes import mean_slopes  # noqa: F401
