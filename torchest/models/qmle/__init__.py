"""Quasi-maximum likelihood in the linear exponential family, with any mean."""
