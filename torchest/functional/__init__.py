"""Estimators for tensors. Leading dimensions are a batch, and no intercept is added."""

from torchest.functional.function_models import gmm, m_estimate
from torchest.functional.index_models import glm, iv, ols, poisson
from torchest.functional.result import Result

__all__ = ["Result", "glm", "gmm", "iv", "m_estimate", "ols", "poisson"]
