"""Samples of a coefficient from files, put into the order of a Function's dofs."""

import logging
import math
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import Any, Literal

import numpy as np
from dolfinx import fem

from ...errors import ProblemError
from ...runtime.parallel import Array, together
from ...spaces.dofs import is_nodal
from ..contents import Contents, require_room
from ..file_errors import reading
from ..file_order import dof_places, listed_counts
from .cartesian import Extent, Overlay, grid_shape, lay_grid
from .layout import SampleLayout, check_stated_grid, choose_layout
from .table_margins import MARGIN_HINT, Margins
from .value_files import WEIGHTS, Paths, ValueFile, find_files, open_values

logger = logging.getLogger(__name__)

_MOST_WEIGHTS = 10**8
_MOST_WARNINGS = 5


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
                require_room(size)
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
                    f"{values[row, dof]}. Give every node or cell a finite value."
                )
        return values


def read_samples(
    paths: Paths,
    function: Any,
    *,
    name: str | None = None,
    per: str | None = None,
    grid: tuple[int, ...] | None = None,
    extent: Extent | None = None,
    layer: int | None = None,
    decimal: str | None = None,
    header: bool | Literal["sort"] | None = None,
    index: bool | Literal["sort"] | None = None,
    footer: int | None = None,
) -> FileSamples:
    """Read samples of a Function from NumPy, CSV, text, GRDECL, GSLIB or ASCII grid files.

    A sample lists a value for each node or each cell in the order of the mesh's file (see
    ``read_mesh``), or for each cell of a Cartesian grid. Collective over the mesh's ranks.

    Args:
        paths: A file with one row per sample; or a list, a folder or a glob pattern of files. The
            last two are sorted naturally, k2 before k10.
        function: The ``fem.Function`` that the samples are of. It is not changed.
        name: The array of an ``.npz`` file, the GRDECL keyword or the GSLIB variable, if there are
            several.
        per: "node" or "cell", if the count of values and the Function's space leave both open.
        grid: The counts (nx, ny, nz) of a Cartesian grid's cells, listed with x fastest. Each dof
            takes the value of the grid cell that it lies in.
        extent: The grid's (start, stop) along each axis of the mesh; by default the mesh's own. A
            start above the stop runs that axis backwards, as for layers listed from the top.
        layer: Which layer of a 3D grid, counted from 0, lies over a 2D mesh.
        decimal: The decimal mark of text files, "." or ",", if they do not show it.
        header: Whether the first row of a table names its columns, if the file does not show it.
            "sort" also puts the columns in the order of the numbers in their names.
        index: Likewise, whether the first column labels the rows.
        footer: How many rows at the end of a table to leave out, such as totals. With 0, every row
            is data, even one that looks like a total.

    Raises:
        ProblemError: On every rank of the mesh, if a file is faulty, ambiguous or of another size.
    """
    if not isinstance(function, fem.Function) or not is_nodal(function.function_space, packed=True):
        raise ProblemError(
            "Samples are read into a fem.Function of a Lagrange, DG or quadrature space. "
            "Pass such a Function after the path."
        )
    space = function.function_space
    margins = Margins(header, index, footer)
    return _read(paths, [space], name, per, grid, extent, layer, decimal, margins)[1]


def read_coefficient(
    paths: Paths,
    mesh: Any,
    *,
    name: str | None = None,
    per: str | None = None,
    grid: tuple[int, ...] | None = None,
    extent: Extent | None = None,
    layer: int | None = None,
    decimal: str | None = None,
    **margins: Any,
) -> tuple[Any, FileSamples]:
    """Like ``read_samples``, but also make the Function: P1 for values per node, otherwise DG0."""
    spaces = [fem.functionspace(mesh, element) for element in (("DG", 0), ("Lagrange", 1))]
    space, samples = _read(
        paths, spaces, name, per, grid, extent, layer, decimal, Margins(**margins)
    )
    return fem.Function(space, name="kappa"), samples


def read_weights(
    path: str | PathLike[str],
    *,
    name: str | None = None,
    decimal: str | None = None,
    header: bool | Literal["sort"] | None = None,
    index: bool | Literal["sort"] | None = None,
    footer: int | None = None,
) -> Array:
    """Read one positive weight per sample, from a row or a column in any format of samples.

    Args:
        path: The file.
        name: The array of an ``.npz`` file, by default "weights"; or as for ``read_samples``.
        decimal: The decimal mark of a text file, "." or ",", if it does not show it.
        header: As for ``read_samples``.
        index: As for ``read_samples``.
        footer: As for ``read_samples``.
    """
    weights, warnings = _read_weights(Path(path), name, decimal, Margins(header, index, footer))
    _warn(warnings)
    return weights


def _read_weights(
    path: Path, name: str | None, decimal: str | None, margins: Margins
) -> tuple[Array, list[str]]:
    if name is None and path.suffix.lower() == ".npz":
        name = WEIGHTS
    file = open_values(
        path, name, decimal, margins, lambda shape, _: min(shape) == 1, _MOST_WEIGHTS
    )
    with reading(path):
        count = math.prod(file.shape)
        if not count or sum(length > 1 for length in file.shape) > 1:
            raise ProblemError(
                f"found shape {file.shape}. Give the weights in one row or column. {MARGIN_HINT}"
            )
        if count > _MOST_WEIGHTS:
            raise ProblemError(f"it holds more than the limit of {_MOST_WEIGHTS:,} weights.")
        require_room(12 * count)
        weights = np.array(file.array(), dtype=float).ravel()
        faulty = np.flatnonzero(~(np.isfinite(weights) & (weights > 0)))
        if faulty.size:
            raise ProblemError(
                f"weight {faulty[0] + 1} of {len(weights)} is {weights[faulty[0]]}. Weights must "
                "be positive; leave out the samples that have none."
            )
    return weights, [f"{path}: {warning}" for warning in file.contents.warnings]


def _read(
    paths: Paths,
    spaces: list[Any],
    name: str | None,
    per: str | None,
    grid: tuple[int, ...] | None,
    extent: Extent | None,
    layer: int | None,
    decimal: str | None,
    margins: Margins,
) -> tuple[Any, FileSamples]:
    """Read samples into whichever of some spaces on one mesh they fit."""
    mesh, components = spaces[0].mesh, spaces[0].dofmap.index_map_bs
    if per not in (None, "node", "cell") or (per and grid is not None):
        raise ProblemError(f'`per` is {per!r}. Pass "node" or "cell", and only without `grid`.')
    overlay = None
    if grid is not None:
        grid = grid_shape(grid)
        overlay = lay_grid(spaces[0], grid, extent, layer)
        layouts = [SampleLayout("grid cell", grid[::-1], components)]
        targets = {"grid cell": (spaces[0], overlay.places)}
    elif extent is not None or layer is not None:
        raise ProblemError("`extent` and `layer` describe a Cartesian grid. Pass `grid=` too.")
    else:
        layouts = [
            SampleLayout(key, (count,), components) for key, count in listed_counts(mesh).items()
        ]
        targets = {key: (V, places) for V in spaces for key, places in dof_places(V).items()}
    allowed = [layout for layout in layouts if layout.per in targets and per in (None, layout.per)]
    if not allowed:
        raise ProblemError(
            f"Values per {per or 'node or cell'} do not determine a Function of this space. Use "
            '("Lagrange", 1) for values per node, and ("DG", 0) for values per cell.'
        )

    def fits(shape: tuple[int, int], spaced: bool) -> bool:
        table = ValueFile(Path(), shape, Contents(np.empty(0), 1, spaced))
        return any(layout.samples_in(table, may_wrap) for layout in allowed)

    with together(mesh.comm):
        found, weights_path = find_files(paths)
        # In a lone file without a grid, several lines are several samples, never one wrapped.
        may_wrap = grid is not None or len(found) > 1
        limit = max(layout.size for layout in layouts)
        files, counts, warnings = [], [], []
        for path in found:
            file = open_values(path, name, decimal, margins, fits, limit, may_wrap)
            check_stated_grid(file, grid)
            allowed = [choose_layout(file, allowed, layouts, may_wrap)]
            counts.append(allowed[0].samples_in(file, may_wrap))
            with reading(path):
                file = _arranged(file, counts[-1], overlay, stretched=extent is None)
            files.append(file)
            warnings += [f"{path}: {warning}" for warning in file.contents.warnings]
        weights = _stored_weights(files, weights_path, decimal, sum(counts), warnings)
        space, places = targets[allowed[0].per]
        columns = (components * places[:, None] + np.arange(components)).ravel()
        for file, count in zip(files, counts):
            _refuse_missing(file, count, columns)
    if mesh.comm.rank == 0:
        _warn(warnings)
    return space, FileSamples(files, counts, columns, weights)


def _arranged(file: ValueFile, count: int, overlay: Overlay | None, stretched: bool) -> ValueFile:
    """The file with a row for each of its stacked samples, and its grid the right way up."""
    contents = file.contents
    values, warnings = contents.values, list(contents.warnings)
    if contents.stacked:
        if count > len(values) and contents.grid is None:
            warnings.append(
                f"this GSLIB file states no grid, and its {values.shape[1]} rows are read as "
                f"{count // len(values)} realisations. If they are layers, pass all three counts "
                "as `grid=`."
            )
        values = values.reshape(count, -1)
    elif contents.from_north:
        # An extent that starts in the north describes the file's own order.
        start, stop = overlay.ends.get(1, (0, 1)) if overlay else (0, 1)
        values = values[::-1] if start < stop else values
    else:
        return file
    if overlay and stretched and contents.grid and contents.extent:
        warnings += overlay.check_stretch(contents.grid, contents.extent)
    contents = contents._replace(values=values, warnings=tuple(warnings))
    return replace(file, shape=values.shape, contents=contents)


def _refuse_missing(file: ValueFile, count: int, columns: Array) -> None:
    """A grid may lack values where the mesh has no dofs."""
    if file.contents.stacked or file.contents.from_north:
        missing = ~np.isfinite(file.array()).reshape(count, -1)
        if missing.any() and (used := missing[:, columns]).any():
            sample, dof = np.argwhere(used)[0]
            raise ProblemError(
                f"{file.path}: the mesh needs value {columns[dof]} of sample {sample} (counted "
                "from 0, x fastest and y rising), which the file marks as missing with NODATA or a "
                "code such as -999. Fill the gaps, or check `extent=`."
            )


def _stored_weights(
    files: list[ValueFile], path: Path | None, decimal: str | None, count: int, warnings: list[str]
) -> Array | None:
    if path is not None:
        try:
            weights, more = _read_weights(path, None, decimal, Margins())
        except ProblemError as error:
            raise ProblemError(
                f"{error} To pass arguments for the weights, keep them outside the folder and use "
                "`read_weights`."
            ) from None
        warnings += more
    elif any(file.has_weights for file in files):
        path = files[0].path
        weights = np.concatenate([read_weights(file.path, name=WEIGHTS) for file in files])
    else:
        return None
    if len(weights) != count:
        raise ProblemError(
            f"{path}: found {len(weights)} weights for {count} samples. Give one each."
        )
    return weights


def _warn(warnings: list[str]) -> None:
    for warning in warnings[:_MOST_WARNINGS]:
        logger.warning("%s", warning)
    if len(warnings) > _MOST_WARNINGS:
        logger.warning("There are %d more warnings on these files.", len(warnings) - _MOST_WARNINGS)
