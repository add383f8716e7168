"""What results and checkpoints share: JSON with arrays, in one file."""

import io
import json
import math
import os
import zipfile
import zlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import psutil

from ..errors import ProblemError
from ..runtime.parallel import Array

MOST_JSON_BYTES = 2**28
_MOST_COMPRESSION = 100

# What NumPy, zipfile, json and Basix raise on content that is not what it should be.
DAMAGE = (
    ArithmeticError,
    AttributeError,
    EOFError,
    LookupError,
    MemoryError,
    OSError,
    RuntimeError,
    TypeError,
    ValueError,
    zipfile.BadZipFile,
    zlib.error,
)


@contextmanager
def reading(complaint: str, remedy: str) -> Iterator[None]:
    """Report damaged content as a ProblemError."""
    try:
        yield
    except ProblemError:
        raise
    except DAMAGE as error:
        cause = f"{error} is missing" if isinstance(error, KeyError) else error
        raise ProblemError(f"{complaint} ({cause}). {remedy}") from error


def to_json(value: Any, indent: int | None = None) -> str:
    """JSON text, with NumPy's numbers and arrays, and paths, as their plain counterparts."""

    def plain(item: Any) -> Any:
        if isinstance(item, np.generic | np.ndarray):
            return item.tolist()
        if isinstance(item, os.PathLike):
            return os.fspath(item)
        raise ProblemError(
            f"Cannot store {item!r} as JSON. Use numbers, text, lists and dictionaries."
        )

    return json.dumps(value, indent=indent, default=plain)


def pack(header: Mapping[str, Any], arrays: Mapping[str, Array]) -> bytes:
    """The content of an .npz file whose array ``header`` is JSON text."""
    content = io.BytesIO()
    text = np.frombuffer(to_json(header).encode(), dtype=np.uint8)
    np.savez(content, allow_pickle=False, header=text, **arrays)
    return content.getvalue()


def unpack(path: Path, *, header_only: bool = False) -> tuple[dict[str, Any], dict[str, Array]]:
    """Read what `pack` made. Zip's checksums reveal damage, as one of the `DAMAGE` errors."""
    with open(path, "rb") as file, zipfile.ZipFile(file) as archive:
        members = ["header.npy"] if header_only else archive.namelist()
        size = sum(archive.getinfo(member).file_size for member in members)
        if size > _MOST_COMPRESSION * os.fstat(file.fileno()).st_size + 2**20:
            raise ValueError(f"it would unpack to over {_MOST_COMPRESSION} times its size")
        if archive.getinfo("header.npy").file_size > MOST_JSON_BYTES:
            raise ValueError(f"its header has over {MOST_JSON_BYTES >> 20} MB")
        if size > psutil.virtual_memory().total:
            raise ProblemError(
                f"'{path}' holds {size / 2**30:,.1f} GB, more than this machine's memory. Open it "
                "on a larger machine."
            )
        arrays = {member.removesuffix(".npy"): _array(archive.read(member)) for member in members}
    return dict(json.loads(arrays["header"].tobytes())), arrays


def _array(content: bytes) -> Array:
    """The array of an .npy file. NumPy makes room for any shape before it reads the numbers."""
    file, npy = io.BytesIO(content), np.lib.format
    read_header = {1: npy.read_array_header_1_0, 2: npy.read_array_header_2_0}
    shape, _, dtype = read_header[npy.read_magic(file)[0]](file)
    if dtype.kind not in "fiub":
        raise ValueError("an array does not hold numbers")
    if math.prod(max(length, 1) for length in shape) * dtype.itemsize > len(content):
        raise ValueError("an array has fewer numbers than it announces")
    return np.load(io.BytesIO(content), allow_pickle=False)


def check_version(header: Mapping[str, Any], newest: int, path: Path) -> None:
    """Refuse a format that this release does not know."""
    version = header.get("version")
    if not isinstance(version, int) or not 1 <= version <= newest:
        raise ProblemError(
            f"'{path}' has format version {version!r}, and this release knows versions up to "
            f"{newest}. If a newer release wrote it, upgrade fenics-robust-ocp."
        )
