"""What PyTorch offers on CUDA, from the table of operators that it ships and from its manual."""

import re
from functools import cache
from importlib.util import find_spec
from pathlib import Path

import torch

PRODUCTS = {"mm", "bmm", "mv", "dot", "addmm", "addmv", "baddbmm"}
_ATOMIC_SUMS = {"scatter_add", "index_add", "scatter_reduce", "index_reduce", "put", "cumsum"}
_RESTRICTED = {
    "linalg_lstsq": "assumes full rank on CUDA",
    "linalg_eig": "may run on the host",
}
# The first adds whole numbers. The second scans an outer dimension, which CUDA does in order.
_EXACT = ("torchest.inference.bootstrap.plan", "torchest.models.dynamic.linear")


@cache
def _on_cuda():
    table = Path(find_spec("torchgen").origin).parent / "packaged/ATen/native/native_functions.yaml"
    entries = {
        entry.partition("(")[0]: re.sub(r"#.*", "", entry)
        for entry in table.read_text().split("\n- func: ")[1:]
    }

    def dispatch(entry):
        delegate = re.search(r"structured_delegate: (\S+)", entry)
        own = entry.partition("dispatch:")[2] + " CUDA" * ("ufunc_inner_loop" in entry)
        return own + dispatch(entries[delegate[1]]) if delegate else own or "Composite"

    return {name: set(re.findall(r"\w+", dispatch(entry))) for name, entry in entries.items()}


def objection(operation, dtype, is_sparse, caller=""):
    """Why this ATen `operation` on a first argument of `dtype` must not run on CUDA, or None."""
    name = operation.removeprefix("aten::")
    base, keys = name.partition(".")[0].rstrip("_"), _on_cuda().get(name, {"Composite"})
    wanted = "SparseCsrCUDA" if is_sparse else "CUDA"
    if wanted not in keys and not any(key.startswith("Composite") for key in keys):
        return "has no CUDA kernel"
    is_float = dtype in (torch.float32, torch.float64)
    if base in PRODUCTS and not is_float:
        return "has no CUDA kernel for integers"
    if base in _ATOMIC_SUMS and is_float and not caller.startswith(_EXACT):
        return "is not reproducible on CUDA"
    return _RESTRICTED.get(base)


def objections(operations):
    found = ((key, caller, objection(*key, caller)) for key, caller in operations.items())
    return [f"{caller}: {key[0]} {reason}" for key, caller, reason in found if reason]
