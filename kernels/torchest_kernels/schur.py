"""The sparse matrix D'WD of the other factors' dummies, centred within units. Made on the host."""

from itertools import pairwise

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from torchest_kernels import native
from torchest_kernels.layout import Layout

_MAX_WORK_PER_ROW = 2_000


def schur_complement(layout: Layout, weights: Tensor) -> sparse.csr_array | None:
    """For `weights [..., n]`, one diagonal block a member. None if it would outgrow the data."""
    assert layout.offsets is not None and layout.levels is not None
    weights = weights.detach().double().cpu().flatten()
    copies = torch.arange(len(weights) // layout.n, device="cpu")[:, None]
    offsets, levels = layout.offsets.cpu(), layout.levels.cpu()
    if len(copies) > 1:
        offsets = torch.cat([offsets[:1], (offsets[1:] + layout.n * copies).flatten()])
        levels = (levels[:, None] + (layout.n_levels * copies).int()).flatten(1)
    host = Layout(
        len(weights), weights.device, None, offsets, levels, len(copies) * layout.n_levels
    )
    entries = offsets.diff().double() * len(levels)
    if (entries * entries.clamp_max(layout.n_levels)).sum() > _MAX_WORK_PER_ROW * host.n + 1e8:
        return None
    return (_fused if native.can_run(weights) else _definition)(host, weights, 4 * host.n + 10**6)


def _definition(layout: Layout, weights: Tensor, budget: int) -> sparse.csr_array | None:
    assert layout.offsets is not None and layout.levels is not None
    size, width, starts = layout.n_levels, len(layout.levels), layout.offsets.numpy()
    # Units are taken in runs whose products cannot outgrow the budget by much.
    work = np.minimum(np.diff(starts) * width, size).astype(float) ** 2
    cuts = np.searchsorted(np.cumsum(work), np.arange(0, work.sum(), 2 * budget))
    total = sparse.csr_array((size, size))
    for first, last in pairwise(np.union1d(cuts, [0, layout.n_units])):
        rows = slice(starts[first], starts[last])
        columns = layout.levels[:, rows].T.numpy().flatten()
        values = np.repeat(weights[rows].numpy(), width)
        by_row = np.arange(0, len(columns) + 1, width)
        shape = (rows.stop - rows.start, size)
        dummies = sparse.csr_array((np.ones(len(columns)), columns, by_row), shape)
        total += dummies.T.tocsr() @ sparse.csr_array((values, columns, by_row), shape)
        by_unit = by_row[starts[first : last + 1] - rows.start]
        cells = sparse.csr_array((values, columns, by_unit), (last - first, size))
        cells.sum_duplicates()
        touched, mass = np.diff(cells.indptr), cells.sum(1) / width
        if int(touched.max()) ** 2 > budget:
            return None
        cells.data /= np.repeat(np.sqrt(np.where(mass > 0, mass, 1)), touched)
        total -= cells.T.tocsr() @ cells
        if total.nnz > budget:
            return None
    return total


def _fused(layout: Layout, weights: Tensor, budget: int) -> sparse.csr_array | None:
    capacity = budget // 2
    rows, columns = torch.empty((2, capacity), dtype=torch.int32, device="cpu")
    values, count = weights.new_empty(capacity), weights.new_zeros(1, dtype=torch.int64)
    call = native.Call((), torch.float64)
    layout.describe(call)
    call.plan(layout.n, layout.n_levels)
    call.integers(capacity)
    call.read(weights, 1)
    for out in (rows, columns, values, count):
        call.write(out, 1)
    call.run("schur_complement")
    if (used := int(count)) > capacity:
        return None
    row, column, value = (array[:used].numpy() for array in (rows, columns, values))
    halved = np.where(row == column, value / 2, value)
    upper = sparse.csr_array((halved, (row, column)), (layout.n_levels, layout.n_levels))
    return upper + upper.T
