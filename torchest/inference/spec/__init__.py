"""Specification tests on tensors."""
