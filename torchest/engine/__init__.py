"""Layout, solvers and linear algebra that every estimator shares."""
