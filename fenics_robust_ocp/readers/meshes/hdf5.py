"""Arrays from an HDF5 file, through the HDF5 library that DOLFINx has loaded.

h5py is often absent, and where DOLFINx comes as a wheel it fails if it is imported after it.
"""

import ctypes
import importlib.util
import math
import os
import subprocess
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from ctypes import byref, c_int64, c_void_p
from pathlib import Path
from typing import Any

import numpy as np
from dolfinx import cpp

from ...errors import ProblemError
from ...runtime.parallel import Array
from ..limits import MESHES

_DEFAULT = c_int64(0)
_INTEGER_CLASS = 0
_BEST_COMPRESSION = 2000  # gzip never reaches it
_WITH_H5PY = (
    "import sys, h5py;"
    "sys.stdout.buffer.write(h5py.File(sys.argv[1], 'r')[sys.argv[2]][()].astype(float).tobytes())"
)


def read_dataset(path: Path, name: str, count: int) -> tuple[Array, bool]:
    """A dataset of ``count`` numbers as a flat array of floats, and whether it holds integers."""
    with _library() as hdf5, ExitStack() as stack:

        def opened(function: str, *arguments: Any) -> c_int64:
            handle = c_int64(_call(hdf5, function, *arguments))
            if handle.value < 0:
                raise ValueError(f"HDF5 cannot open {name} in {path.name}")
            stack.callback(hdf5.H5Idec_ref, handle)
            return handle

        file = opened("H5Fopen", os.fsencode(path), 0, _DEFAULT)
        dataset = opened("H5Dopen2", file, name.encode(), _DEFAULT)
        found = _call(hdf5, "H5Sget_simple_extent_npoints", opened("H5Dget_space", dataset))
        if found != count:
            raise ValueError(f"{name} has {found:,} numbers where {count:,} are announced")
        if _BEST_COMPRESSION * _call(hdf5, "H5Dget_storage_size", dataset) < count:
            raise ValueError(f"the numbers of {name} were never written")
        MESHES.require(32 * count)  # with the copies that a mesh takes
        integers = hdf5.H5Tget_class(opened("H5Dget_type", dataset)) == _INTEGER_CLASS
        values, double = np.full(count, math.nan), c_int64.in_dll(hdf5, "H5T_NATIVE_DOUBLE_g")
        failed = hdf5.H5Dread(dataset, double, *[_DEFAULT] * 3, c_void_p(values.ctypes.data)) < 0
    return _read_with_h5py(path, name) if failed else values, integers


def _call(hdf5: ctypes.CDLL, function: str, *arguments: Any) -> int:
    """Call a function that returns 64 bits."""
    hdf5_function = getattr(hdf5, function)
    hdf5_function.restype = c_int64
    return hdf5_function(*arguments)


@contextmanager
def _library() -> Iterator[ctypes.CDLL]:
    """HDF5, kept from printing its own pages on each error."""
    hdf5 = ctypes.CDLL(cpp.__file__)  # its symbols include those of the libraries that it links
    printer, argument = c_void_p(), c_void_p()
    hdf5.H5Eget_auto2(_DEFAULT, byref(printer), byref(argument))
    hdf5.H5Eset_auto2(_DEFAULT, None, None)
    try:
        yield hdf5
    finally:
        hdf5.H5Eset_auto2(_DEFAULT, printer, argument)


def _read_with_h5py(path: Path, name: str) -> Array:
    """The wheel's HDF5 cannot undo compression, which meshio uses. h5py can, in a process apart."""
    if importlib.util.find_spec("h5py") is None:
        raise ProblemError(
            f"{name} in {path.name} is damaged, or compressed in a way that needs h5py: "
            "pip install h5py"
        )
    command = [sys.executable, "-P", "-c", _WITH_H5PY, str(path), name]
    reading = subprocess.run(command, capture_output=True)
    if reading.returncode:
        raise ValueError(reading.stderr.decode(errors="replace").strip().rpartition("\n")[2])
    return np.frombuffer(reading.stdout).copy()
