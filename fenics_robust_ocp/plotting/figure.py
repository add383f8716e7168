"""One picture of a solution: its three fields, its convergence, its losses and constraints.

Nothing here imports pyplot, so the user's backend is left alone.
"""

import io
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import basix
import numpy as np
from dolfinx import fem
from matplotlib.figure import Figure

from ..errors import ProblemError
from ..results.control_map import read_table
from ..results.result import Result
from ..runtime.parallel import together
from ..spaces.cell_values import Part
from ..storage import safe_files
from ..storage.playback import Playback
from ..storage.saved_results import block_keys, count_blocks, gather_functions
from .charts import ACCENT, draw_constraints, draw_history, draw_losses
from .courses import Course, draw_courses
from .fields import Field, draw_field, row_height

_NO_NAMES = (None, "", "f")  # DOLFINx calls a Function "f" unless it is given a name.


def draw(result: Result, path: safe_files.StrPath | None = None) -> Figure | None:
    """Draw a solution, and write it to a path. Collective: rank 0 gets the figure, others None."""
    snapshot, count, figure = gather_functions(result), count_blocks(result), None
    with together(result.comm):
        if snapshot is not None:
            figure = _figure(result, Playback(snapshot), block_keys(count))
            if path is not None:
                write(figure, Path(path))
    return figure


def picture_of(result: Result) -> bytes | None:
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


def _figure(result: Result, playback: Playback, keys: list[list[str]]) -> Figure:
    control, blocks = _fields(result, playback.functions, keys)
    figure = Figure(dpi=110, layout="constrained")
    samples = len(result.losses)
    title = f"Objective {result.objective:.6g} over {samples:,} sample{'s' * (samples != 1)}"
    if result._converged:
        figure.suptitle(title, fontweight="bold")
    else:
        figure.suptitle(f"Not converged. {title}", fontweight="bold", color=ACCENT)
    if result.times is None:
        left, right = _draw_steady(figure, control, blocks)
    else:
        course = partial(Course, playback, np.asarray(result.times, dtype=float))
        states = [list(map(course, *block)) for block in zip(keys, blocks)]
        left, right = draw_courses(figure, course("control", control), states)
    draw_history(left, np.array(result.history, dtype=float), result.method)
    draw_losses(right, np.asarray(result.losses), np.asarray(result.weights))
    if result.constraints:
        draw_constraints(figure, result.constraints)
    return figure


def _draw_steady(figure: Figure, control: Field, blocks: list[list[Field]]) -> Any:
    """Size the figure and draw the fields. Returns two empty axes below them."""
    height = len(blocks) * row_height(control.body.domain)
    figure.set_size_inches(13, 3.4 + height)
    top, bottom = figure.subfigures(2, 1, height_ratios=(height, 3))
    grid, plane = top.add_gridspec(len(blocks), 3), control.plane()
    draw_field(top, grid[0, 0], control, plane)
    for row, (mean, std) in enumerate(blocks):
        own = mean.plane(plane)
        draw_field(top, grid[row, 1], mean, own)
        draw_field(top, grid[row, 2], std, own)
        plane = plane or own
    return bottom.subplots(1, 2)


def _fields(
    result: Result, functions: dict[str, fem.Function], keys: list[list[str]]
) -> tuple[Field, list[list[Field]]]:
    """The control, and each block's mean and standard deviation."""
    names = result.parameters.get("names", {})
    body = Part.all_of(functions[keys[0][0]])[0]
    states = names.get("state")
    states = dict(enumerate(states if isinstance(states, list) else [states]))
    blocks = []
    for index, (mean_key, std_key) in enumerate(keys):
        name = states.get(index)
        if name in (*_NO_NAMES, "state"):
            name = "the state" if len(keys) == 1 else f"block {index}"
        mean = Field.of(functions[mean_key], f"Mean of {name}", body)
        std = Field.of(functions[std_key], f"Standard deviation of {name}", body)
        blocks.append([mean, replace(std, spread=True)])
    name, control = names.get("control"), functions["control"]
    title = "Control" if name in (*_NO_NAMES, "control") else f"Control: {name}"
    return _mapped(Field.of(control, title, body), control, result), blocks


def _mapped(field: Field, control: fem.Function, result: Result) -> Field:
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
