"""Specification tests for a `Fit`."""
