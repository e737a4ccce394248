"""The Triton kernels. Only `fused.py` imports this package, because Triton is optional.

There are two reductions, `sum_runs` and `cross`. Each takes a *term*: a Triton function
`term(data, member, column, row, live)` that gives a float64 `[columns, rows]` tile, zero outside
the data. So what is summed is never stored. No kernel uses atomics, the order of every sum depends
on shapes and codes alone, and every index is int64 before it meets a stride.
"""

from torchest_kernels.gpu.poisson import linear_index, poisson_scores, poisson_terms
from torchest_kernels.gpu.within import segment_sum, within

__all__ = ["linear_index", "poisson_scores", "poisson_terms", "segment_sum", "within"]
