"""What the user says about files of values, where their content does not show it."""

from dataclasses import dataclass

from ...errors import ProblemError
from ...runtime.checks import whole_number
from .cartesian import Extent

MARGIN_HINT = (
    "`header=True` leaves out a first row of names, `index=True` a first column of labels, and "
    "`footer=1` a last row."
)


@dataclass(frozen=True)
class Options:
    """The arguments of ``read_samples`` that have these names. None leaves it to the file."""

    name: str | None = None
    decimal: str | None = None
    header: bool | str | None = None
    index: bool | str | None = None
    footer: int | None = None
    per: str | None = None
    grid: tuple[int, ...] | None = None
    extent: Extent | None = None
    layer: int | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.name, str | None):
            raise ProblemError(f"`name` must be text, not {self.name!r}.")
        if self.decimal not in (None, ".", ","):
            raise ProblemError(f'`decimal` must be "." or ",", not {self.decimal!r}.')
        for name, value in (("header", self.header), ("index", self.index)):
            # Not 0 or 1, which pandas would take for the number of a row or a column.
            if not (isinstance(value, bool | None) or (isinstance(value, str) and value == "sort")):
                raise ProblemError(f'`{name}` must be True, False or "sort", not {value!r}.')
        if self.footer is not None:
            whole_number("`footer`", self.footer, 0)
        if self.per not in (None, "node", "cell") or (self.per and self.grid is not None):
            raise ProblemError(
                f'`per` is {self.per!r}. Pass "node" or "cell", and only without `grid`.'
            )
        if self.grid is None and (self.extent is not None or self.layer is not None):
            raise ProblemError("`extent` and `layer` describe a Cartesian grid. Pass `grid=` too.")
