"""Variances and tests, for any estimate."""
