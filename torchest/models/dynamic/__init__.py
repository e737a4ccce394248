"""Panels without strict exogeneity. Tensors are grids, `[..., periods, units]`."""
