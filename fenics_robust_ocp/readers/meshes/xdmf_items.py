"""The numbers of an XDMF DataItem, which lie in the XML, in an HDF5 file or in a raw file."""

import math
from pathlib import Path, PureWindowsPath
from xml.etree.ElementTree import Element

import numpy as np

from ...errors import ProblemError
from ...runtime.parallel import Array
from ..limits import MESHES
from ..text import numbers_in
from .hdf5 import read_dataset

_NUMPY_KINDS = {"float": "f", "int": "i", "uint": "u", "char": "i", "uchar": "u"}


def read_item(item: Element, folder: Path) -> tuple[Array, bool | None]:
    """The numbers as floats in their shape, and whether they are integers; None if it is not said.

    Raises ValueError if they are not what the item announces.
    """
    if item.get("ItemType", "Uniform").lower() != "uniform":
        raise ValueError(f"a DataItem is a {item.get('ItemType')}, not a plain array")
    shape = [int(length) for length in item.get("Dimensions", "").split()]
    if not shape or min(shape) < 0:
        raise ValueError("a DataItem has no valid Dimensions")
    MESHES.require(0, count := math.prod(shape))
    text, form = (item.text or "").strip(), item.get("Format", "XML").lower()
    said = (item.get("DataType") or item.get("NumberType") or "").lower()
    integers = said != "float" if said else None
    if form == "hdf":
        file, _, name = text.rpartition(":")
        values, integers = read_dataset(_found(folder, file), name, count)
    elif form == "binary":
        values = _read_raw(item, _found(folder, text, beside_first=True), said or "float", count)
    elif form == "xml":
        values = numbers_in(text.encode())
    else:
        raise ValueError(f"a DataItem has the format {form!r}")
    if values.size != count:
        raise ValueError(f"a DataItem of shape {shape} has {values.size:,} numbers")
    return values.reshape(shape), integers


def _found(folder: Path, name: str, beside_first: bool = False) -> Path:
    """A file that the XML names. meshio names a raw file by the path that it had when written."""
    places = [folder / name, folder / PureWindowsPath(name).name]
    for place in reversed(places) if beside_first else places:
        if place.is_file():
            return place
    raise ProblemError(f"its numbers are in {places[0]}, which is missing. Copy that too.")


def _read_raw(item: Element, path: Path, number_type: str, count: int) -> Array:
    if item.get("Compression", "Raw").lower() != "raw" or number_type not in _NUMPY_KINDS:
        raise ValueError(f"{path.name} does not hold plain numbers")
    order = {"big": ">", "little": "<"}.get(item.get("Endian", "").lower(), "=")
    size = 1 if number_type.endswith("char") else int(item.get("Precision", "4"))
    # Only an item that says where it starts may share its file.
    spare = path.stat().st_size - (start := int(item.get("Seek", "0"))) - count * size
    if spare < 0 or (spare and item.get("Seek") is None) or size not in (1, 2, 4, 8):
        raise ValueError(f"{path.name} does not hold {count:,} numbers of {size} bytes")
    MESHES.require(32 * count)
    dtype = f"{order}{_NUMPY_KINDS[number_type]}{size}"
    return np.fromfile(path, dtype, count, offset=start).astype(float)
