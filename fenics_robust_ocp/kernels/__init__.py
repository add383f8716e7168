"""C kernels that work on one sample in each SIMD lane, and the calls into them."""

from .calls import (
    MOST_SCRATCH,
    Pointers,
    aligned_empty,
    as_rows,
    call,
    constant,
    lanes,
    wide_lanes,
    work_vectors,
)

__all__ = [
    "MOST_SCRATCH",
    "Pointers",
    "aligned_empty",
    "as_rows",
    "call",
    "constant",
    "lanes",
    "wide_lanes",
    "work_vectors",
]
