"""Estimators: each states its equations and leaves the rest to the engine."""
