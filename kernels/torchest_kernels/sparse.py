"""Sparse matrices set up by SciPy and multiplied on the device."""

import warnings

import torch
from scipy import sparse
from torch import Tensor


def csr(matrix: sparse.csr_array, device: torch.device) -> Tensor:
    """The same matrix as a PyTorch CSR tensor."""
    matrix.sum_duplicates()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sparse CSR tensor support is in beta")
        return torch.sparse_csr_tensor(
            torch.from_numpy(matrix.indptr),
            torch.from_numpy(matrix.indices),
            torch.from_numpy(matrix.data),
            matrix.shape,
            device=device,
            check_invariants=False,
        )
