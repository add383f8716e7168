"""Samples that stay in their files' order, and perhaps on disk, until they are used."""

from typing import Any

import numpy as np

from ...errors import ProblemError
from ...runtime.parallel import Array
from ..file_errors import reading
from ..limits import SAMPLES
from .value_files import ValueFile


class FileSamples:
    """Samples for ``Ensemble``: ``samples[i]`` is the Function's ``x.array`` in sample ``i``.

    An array of indices or a slice gives several rows. ``.npy`` files stay on disk until then.

    Attributes:
        shape: The number of samples, and the size of the Function's ``x.array`` on this rank.
        paths: The files, in the order of their samples.
        weights: Those stored with the samples, as the array "weights" of an ``.npz`` file or a file
            ``weights.*`` in the folder; otherwise None.
    """

    def __init__(
        self, files: list[ValueFile], counts: list[int], columns: Array, weights: Array | None
    ) -> None:
        self._files, self._columns = files, columns
        self._starts = np.cumsum([0, *counts])
        self.shape = (sum(counts), len(columns))
        self.paths = [file.path for file in files]
        self.weights = weights
        for owner, file in enumerate(files):
            # A grid may lack values, but only where the mesh has no dofs.
            if file.contents.line and not np.isfinite(file.array()).all():
                self._read(owner, np.arange(counts[owner]))

    def __len__(self) -> int:
        return self.shape[0]

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        return np.asarray(self[:], dtype)

    def __getitem__(self, index: Any) -> Array:
        wanted = np.asarray(range(len(self))[index] if isinstance(index, slice) else index)
        if wanted.size and (
            wanted.dtype.kind not in "iu"
            or not -len(self) <= wanted.min() <= wanted.max() < len(self)
        ):
            raise IndexError(f"The indices of samples must be whole numbers below {len(self)}.")
        samples = wanted.ravel().astype(np.int64) % len(self)
        if (size := 16 * len(samples) * self.shape[1]) > 2**28:
            with reading(self.paths[0]):
                SAMPLES.require(size)
        result = np.empty((len(samples), self.shape[1]))
        owners = np.searchsorted(self._starts, samples, side="right") - 1
        for owner in np.unique(owners):
            here = owners == owner
            result[here] = self._read(owner, samples[here] - self._starts[owner])
        return result.reshape(*wanted.shape, self.shape[1])

    def locate(self, sample: int, dof: int) -> str:
        """Say where in the files a value of ``samples[sample]`` stands, for a message."""
        owner = np.searchsorted(self._starts, sample, side="right") - 1
        row = sample - self._starts[owner]
        return f"{self.paths[owner]}: value {self._columns[dof]} of sample {row} (counted from 0)"

    def _read(self, owner: int, rows: Array) -> Array:
        file, count = self._files[owner], self._starts[owner + 1] - self._starts[owner]
        with reading(file.path):
            stored = file.array() if count > 1 else file.array()[None]
            # Indexed in place, since a reshape would read the whole of a Fortran-ordered file.
            within = np.unravel_index(self._columns, stored.shape[1:] or (1,))
            values = (stored if stored.ndim > 1 else stored[:, None])[rows[:, None], *within]
            if not np.isfinite(values).all():
                row, dof = np.argwhere(~np.isfinite(values))[0]
                raise ProblemError(
                    f"value {self._columns[dof]} of sample {rows[row]} (counted from 0) is "
                    f"{values[row, dof]}, or marked as missing with NODATA or a code such as -999. "
                    "Give a finite value wherever the mesh needs one, or check a grid's `extent=`."
                )
        return values
