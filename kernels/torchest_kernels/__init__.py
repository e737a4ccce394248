"""The loops over rows. Rows are always the last dimension; leading dimensions are a batch."""

from torchest_kernels.blocks import Block, block_rows, row_blocks, segment_blocks
from torchest_kernels.memory import empty
from torchest_kernels.products import combine, gram
from torchest_kernels.segments import gather, segment_add_, segment_sum
from torchest_kernels.sparse import csr

__all__ = [
    "Block",
    "block_rows",
    "combine",
    "csr",
    "empty",
    "gather",
    "gram",
    "row_blocks",
    "segment_add_",
    "segment_blocks",
    "segment_sum",
]
