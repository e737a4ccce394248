"""Quasi-maximum likelihood in the linear exponential family."""
