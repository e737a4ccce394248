"""Weighted projection off any number of fixed effects."""

from torchest.engine.absorb.absorber import Absorber, Within

__all__ = ["Absorber", "Within"]
