"""Plain float64 NumPy versions of the estimators, written from the formulas."""
