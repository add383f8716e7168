"""Pass NumPy arrays to the kernels. A call releases the GIL, so threads run side by side."""

import contextlib
import ctypes
import functools
import mmap
import threading
from typing import Any

import numpy as np

from ..runtime.parallel import Array
from .build import library

MOST_SCRATCH = 2**27  # bytes. A larger matrix does without a copy in lanes, and takes some longer.
_CACHE_LINE, _HUGE_PAGE = 64, 2 << 20
_per_thread = threading.local()


class Pointers:
    """A C struct of pointers to the given arrays or structs, which it keeps alive."""

    def __init__(self, *arrays: "Array | Pointers | None") -> None:
        self._arrays = [np.ascontiguousarray(a) if isinstance(a, np.ndarray) else a for a in arrays]
        self._as_parameter_ = (ctypes.c_void_p * len(arrays))(*map(_address, self._arrays))


def _address(thing: "Array | Pointers | None") -> int | None:
    if isinstance(thing, Pointers):
        return ctypes.addressof(thing._as_parameter_)
    return None if thing is None else thing.ctypes.data


_STRUCTS = (Pointers, ctypes.Array)


def constant(name: str) -> int:
    """An integer that the compiled library exports."""
    return _constant_in(library(), name)


@functools.cache
def _constant_in(loaded: ctypes.CDLL, name: str) -> int:
    return ctypes.c_int.in_dll(loaded, name).value


def lanes() -> int:
    """How many samples the kernels take at a time: the doubles in one of this CPU's registers."""
    return constant("lane_count")


def wide_lanes() -> int:
    """The same for the kernels of multigrid, which work on floats."""
    return constant("wide_count")


def call(name: str, *arguments: Any) -> None:
    """Call a kernel: arrays go as pointers, floats as doubles and integers as longs."""
    getattr(library(), name)(*map(_convert, arguments))


def _convert(argument: Any) -> Any:
    if isinstance(argument, int):
        return ctypes.c_long(argument)
    if isinstance(argument, np.ndarray):
        return ctypes.c_void_p(argument.ctypes.data)
    if argument is None or isinstance(argument, _STRUCTS):
        return argument
    return ctypes.c_double(argument) if isinstance(argument, float) else ctypes.c_long(argument)


def as_rows(values: Array, count: int, length: int) -> tuple[Array, int]:
    """Contiguous data and its stride for ``count`` rows; a single vector serves every row."""
    if values.shape not in ((length,), (count, length)):
        raise ValueError(f"Expected shape {(count, length)} or {(length,)}, got {values.shape}.")
    return np.ascontiguousarray(values, dtype=float), length * (values.ndim - 1)


def aligned_empty(size: int) -> Array:
    """Doubles aligned for the kernels; on huge pages if large, as first touches are costly."""
    if 8 * size < _HUGE_PAGE:
        raw, alignment = np.empty(size + _CACHE_LINE // 8), _CACHE_LINE
    else:
        memory = mmap.mmap(-1, 8 * size + _HUGE_PAGE, flags=mmap.MAP_PRIVATE | mmap.MAP_ANONYMOUS)
        with contextlib.suppress(AttributeError, OSError):
            memory.madvise(mmap.MADV_HUGEPAGE)
        raw, alignment = np.frombuffer(memory), _HUGE_PAGE
    skip = -raw.ctypes.data % alignment // 8
    return raw[skip : skip + size]


def work_vectors(count: int, name: str = "kernels") -> Array:
    """One of this thread's scratch spaces, grown to hold ``count`` vectors."""
    work = getattr(_per_thread, name, None)
    if work is None or work.size < count * lanes():
        setattr(_per_thread, name, work := aligned_empty(count * lanes()))
    return work
