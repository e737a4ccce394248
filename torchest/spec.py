"""Specification tests."""

# ruff: noqa: I001, E402, RUF100
from torchest.api.spec.gmm import *
from torchest.api.spec.dynamic import *
from torchest.api.spec.panel import *
from torchest.api.spec.mean import *
from torchest.api.spec.variance import *
from torchest.api.spec.iv import *
from torchest.api.spec.linear_panel import *
from torchest.api.spec.clp import *
