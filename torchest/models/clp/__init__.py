"""Conditional linear predictors (Wooldridge 1990, MIT working paper 564)."""
