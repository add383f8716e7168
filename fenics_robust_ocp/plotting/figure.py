"""One picture of a solution: its three fields, its convergence and its losses.

Nothing here imports pyplot, so the user's backend is left alone.
"""

import io
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

import basix
import numpy as np
from dolfinx import fem
from matplotlib.figure import Figure

from ..errors import ProblemError
from ..results.control_map import read_table
from ..runtime.parallel import together
from ..spaces.cell_values import Part
from ..storage import safe_files
from ..storage.saved_results import gather_functions
from .charts import draw_history, draw_losses
from .fields import Field, draw_field

if TYPE_CHECKING:
    from ..solution import Solution


def draw(result: "Solution", path: safe_files.StrPath | None = None) -> Figure | None:
    """Draw a solution, and write it to a path. Collective: rank 0 gets the figure, others None."""
    snapshot, figure = gather_functions(result), None
    with together(result.comm):
        if snapshot is not None:
            figure = _figure(result, snapshot.restore())
            if path is not None:
                write(figure, Path(path))
    return figure


def picture_of(result: "Solution") -> bytes | None:
    """The PNG picture of a solution on rank 0, and None on the others. Collective."""
    figure = draw(result)
    with together(result.comm):
        return None if figure is None else _rendered(figure, "png")


def write(figure: Figure, path: Path) -> None:
    """Replace a file, whole or not at all, by a picture in the format of its suffix."""
    if not path.suffix:  # as Matplotlib does
        path = Path(f"{str(path).rstrip('.')}.{figure.canvas.get_default_filetype()}")
    with safe_files.writing("picture", path):
        try:
            content = _rendered(figure, path.suffix[1:].lower())
        except (RuntimeError, ValueError) as error:
            raise ProblemError(f"Cannot write the picture '{path}': {error}") from error
        safe_files.prepare(path.parent)
        safe_files.replace(path, content)


def _rendered(figure: Figure, form: str) -> bytes:
    content = io.BytesIO()
    figure.savefig(content, format=form, dpi="figure")
    return content.getvalue()


def _figure(result: "Solution", functions: dict[str, fem.Function]) -> Figure:
    figure = Figure(figsize=(13, 7.4), dpi=110, layout="constrained")
    samples = len(result.losses)
    title = f"Objective {result.objective:.6g} over {samples:,} sample{'s' * (samples != 1)}"
    figure.suptitle(title, fontweight="bold")
    top, bottom = figure.subfigures(2, 1, height_ratios=(4, 3))
    # DOLFINx calls a Function "f" unless it is given a name.
    names = result.parameters.get("names", {})
    names = {role: name for role, name in names.items() if name not in ("", "f", role)}
    state = names.get("state", "the state")
    title = f"Control: {names['control']}" if "control" in names else "Control"
    control = _mapped(Field.of(functions["control"], title), functions["control"], result)
    mean = Field.of(functions["state_mean"], f"Mean of {state}")
    std = replace(Field.of(functions["state_std"], f"Standard deviation of {state}"), spread=True)
    plane = control.plane() or mean.plane()
    for place, field in zip(top.add_gridspec(1, 3), (control, mean, std)):
        draw_field(top, place, field, plane)
    left, right = bottom.subplots(1, 2)
    draw_history(left, np.array(result.history, dtype=float), result.method)
    draw_losses(right, np.asarray(result.losses), np.asarray(result.weights))
    return figure


def _mapped(field: Field, control: fem.Function, result: "Solution") -> Field:
    """The control's field with its region and its bounds, as far as the result knows them."""
    texts, domain = result.parameters.get("control_map", {}), field.part.domain
    regions = {
        dim: read_table(texts[str(dim)], domain, len(entities)) > 0
        for dim, entities in enumerate(basix.topology(domain.basix_cell()))
        if str(dim) in texts
    }
    regions = {dim: table for dim, table in regions.items() if table.any()}
    sides = None
    if "bounds" in texts:
        table = read_table(texts["bounds"], domain, control.ufl_element().dim)
        sides = Part(domain, field.part.element, table[:, : field.part.element.dim])
    bounds = result.parameters.get("bounds", (None, None))
    return replace(field, regions=regions or field.regions, bounds=bounds, sides=sides)
