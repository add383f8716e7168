"""Telling from the shape of a file's array what its numbers belong to."""

import math
from dataclasses import dataclass

from ...errors import ProblemError
from .options import MARGIN_HINT
from .value_files import ValueFile


@dataclass(frozen=True)
class SampleLayout:
    """One way to list a sample.

    Attributes:
        per: "node", "cell" or "grid cell".
        shape: The count of nodes or cells, or a grid's (nz, ny, nx).
        components: The values at each of them.
    """

    per: str
    shape: tuple[int, ...]
    components: int = 1

    @property
    def size(self) -> int:
        """The numbers in one sample."""
        return math.prod(self.shape) * self.components

    def __str__(self) -> str:
        each = "one" if self.components == 1 else self.components
        axes = f", flat or shaped {self.shape}" if len(self.shape) > 1 else ""
        return f"{self.size} ({each} per {self.per}{axes})"

    def samples_in(self, shape: tuple[int, ...], is_text: bool, wraps: bool) -> int:
        """How many samples an array holds if it is laid out in this way; 0 if it is not."""
        shaped, found = _squeezed((*self.shape, self.components)), _squeezed(shape)
        forms = shaped, _squeezed((self.size,)), _squeezed((math.prod(self.shape), self.components))
        if found in forms:
            return 1
        if shape and _squeezed(shape[1:]) in forms:
            return shape[0]
        if not is_text or math.prod(found) != self.size or found == shaped[::-1]:
            return 0
        # Text has only two axes, so it stacks the layers of a grid, or wraps one long list.
        return int(found[-1:] == shaped[-1:] or wraps)

    def samples_of(self, file: ValueFile, may_wrap: bool) -> int:
        """The same for a file."""
        contents = file.contents
        if contents.stacked:
            return 0 if file.shape[1] % self.size else math.prod(file.shape) // self.size
        return self.samples_in(file.shape, contents.line is not None, contents.spaced and may_wrap)


def _squeezed(shape: tuple[int, ...]) -> tuple[int, ...]:
    return tuple(length for length in shape if length != 1)


def check_stated_grid(file: ValueFile, grid: tuple[int, ...] | None) -> None:
    """Refuse to lay a file's values out otherwise than on the grid that it states."""
    stated = file.contents.grid
    if stated is None or (grid and _squeezed(grid) == _squeezed(stated)):
        return
    # GRDECL often goes with a mesh that was made from its grid, cell by cell.
    is_grdecl = len(file.shape) == 1
    if grid is None and (is_grdecl or (file.contents.stacked and len(_squeezed(stated)) < 2)):
        return
    raise ProblemError(
        f"{file.path}: its header or BOX states a grid of {stated} cells. Pass `grid={stated}`."
    )


def choose_layout(
    file: ValueFile, allowed: list[SampleLayout], others: list[SampleLayout], may_wrap: bool
) -> SampleLayout:
    """The one allowed layout that fits a file. ``others`` only serve to explain a misfit."""
    fitting = [layout for layout in allowed if layout.samples_of(file, may_wrap)]
    if len(fitting) == 1:
        return fitting[0]
    where = f"{file.path}" + (f", from line {file.contents.line}" if file.contents.line else "")
    if fitting:
        raise ProblemError(
            f"{where}: a sample could have {fitting[0]} or {fitting[1]} values, and the file "
            'fits both. Say which it has, with `per="node"` or `per="cell"`.'
        )
    found = f"an array of shape {file.shape}"
    if file.contents.stacked:
        found = f"{file.shape[1]} rows of GSLIB data"
    elif len(_squeezed(file.shape)) == 1:
        found = f"{math.prod(file.shape)} values"
    elif len(file.shape) == 2:
        found = f"{file.shape[0]} rows of {file.shape[1]} values"
    is_table = file.contents.line and len(file.shape) == 2 and not file.contents.stacked
    raise ProblemError(
        f"{where}: found {found}, but a sample has {' or '.join(map(str, allowed))}. "
        + _remedy(file, allowed, others)
        + (f" {MARGIN_HINT}" if is_table else "")
    )


def _remedy(file: ValueFile, allowed: list[SampleLayout], others: list[SampleLayout]) -> str:
    sizes = [layout.size for layout in allowed]
    for layout in others:
        if layout not in allowed and layout.samples_of(file, may_wrap=False):
            space = '("Lagrange", 1)' if layout.per == "node" else '("DG", 0)'
            return f"The file has one per {layout.per}: read it so, into a {space} Function."
    if len(file.shape) == 2 and file.shape[1] - 1 in sizes and not file.contents.stacked:
        return "The first column may number the samples, or the last hold totals: remove it."
    if len(file.shape) > 1 and file.shape[0] in sizes:
        return "If each column is a sample, transpose the file. If some are coordinates, drop them."
    if allowed[0].per == "grid cell":
        return "Check `grid=`, which is (nx, ny, nz); in the file, x runs fastest."
    return "Give one row per sample on this mesh, or pass `grid=` for a Cartesian grid."
