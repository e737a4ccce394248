"""Weighted projection off any number of fixed effects."""

from torchest.engine.absorb.absorber import Absorber, Within, effects_leverage

__all__ = ["Absorber", "Within", "effects_leverage"]
