"""Solved models as differentiable functions of their data. Nothing here branches on a value."""
