"""One picture of a result: its three fields, its convergence and its losses.

Matplotlib is imported only to draw, and pyplot never, so the user's backend is left alone.
"""

from __future__ import annotations

import io
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from ..errors import ProblemError
from ..runtime.parallel import Array, together
from ..spaces.cell_values import Part
from ..storage import safe_files
from ..storage.saved_results import gather_functions
from . import tessellation
from .tessellation import Plane, Simplices

if TYPE_CHECKING:
    from ..solution import Solution

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_TITLES = {
    "control": "Control",
    "state_mean": "Mean of the state",
    "state_std": "Standard deviation of the state",
}
_RESIDUAL_METHODS = ("tilde", "lr", "lrm", "lrc", "op", "opm", "opc")
_AXIS_NAMES = "xyz"
_INK, _ACCENT = "#2b6a99", "#c4442a"
_PALE_GREY = {"cmap": "Greys", "vmin": -1, "vmax": 4}
_ARROWS_ALONG_A_SIDE = 14
_LONGEST_TRUE_ASPECT = 6


def draw(result: Solution) -> Figure | None:
    """Draw a result. Collective over ``result.comm``: rank 0 gets the figure, the others None."""
    snapshot = gather_functions(result)
    figure = None
    with together(result.comm):
        if snapshot is not None:
            parts = {key: Part.all_of(function) for key, function in snapshot.restore().items()}
            figure = _figure(result, parts)
    return figure


def png(figure: Figure) -> bytes:
    """A figure as the content of a PNG file."""
    return _rendered(figure, "png")


def picture_of(result: Solution) -> bytes | None:
    """The PNG picture of a result on rank 0, and None on the others. Collective."""
    figure = draw(result)
    with together(result.comm):
        return None if figure is None else png(figure)


def write(figure: Figure, path: Path) -> None:
    """Replace a file, whole or not at all, by a picture in the format of its suffix."""
    if not path.suffix:  # as Matplotlib does
        path = Path(f"{str(path).rstrip('.')}.{figure.canvas.get_default_filetype()}")
    with safe_files.writing("picture", path):
        try:
            content = _rendered(figure, path.suffix[1:].lower())
        except (RuntimeError, ValueError) as error:
            raise ProblemError(f"Cannot write the picture '{path}': {error}") from error
        safe_files.clear_drafts(path.parent)
        safe_files.replace(path, content)


def _rendered(figure: Figure, form: str) -> bytes:
    content = io.BytesIO()
    figure.savefig(content, format=form, dpi="figure")
    return content.getvalue()


def _figure(result: Solution, parts: dict[str, list[Part]]) -> Figure:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(13, 7.4), dpi=110, layout="constrained")
    samples = len(result.losses)
    figure.suptitle(
        f"Objective {result.objective:.6g} over {samples:,} sample{'s' * (samples != 1)}",
        fontweight="bold",
    )
    top, bottom = figure.subfigures(2, 1, height_ratios=(4, 3))
    control, mean = parts["control"][0], parts["state_mean"][0]
    plane = None
    if mean.domain.topology.dim == 3:
        fills_space = control.domain.topology.dim == 3 and not control.element.is_real
        plane = tessellation.telling_plane(control if fills_space else mean)
    for place, (key, title) in zip(top.add_gridspec(1, 3), _TITLES.items()):
        part = parts[key][0]
        notes = ["first component"] * (len(parts[key]) > 1)
        if part.element.is_real:
            axes = _draw_amplitudes(top.add_subplot(place), part.coefficients[0])
        else:
            axes = _draw_field(top, place, part, plane, key, notes)
        axes.set_title(title + (f"\n({', '.join(notes)})" if notes else ""), fontsize=11)
    left, right = bottom.subplots(1, 2)
    _draw_history(left, np.array(result.history, dtype=float), result.method)
    _draw_losses(right, np.asarray(result.losses), np.asarray(result.weights))
    return figure


def _draw_field(
    figure: Any, place: Any, part: Part, plane: Plane | None, key: str, notes: list[str]
) -> Any:
    """Draw a function in the way that suits its mesh, and add to ``notes`` what is shown."""
    dim = part.domain.topology.dim
    if dim < 3:
        plane = None
    elif plane is None or not plane.crossed_cells(part.domain).any():
        plane = tessellation.telling_plane(part)
    pieces = tessellation.interior(part, plane)
    edge = None
    if dim > 1 and tessellation.has_one_facet_type(part.domain):
        edge = tessellation.boundary(part, plane)
    if pieces.values.shape[2] > 1:
        notes.append("magnitude")
    if plane is not None:
        notes.append(f"slice at {_AXIS_NAMES[plane.axis]} = {plane.offset:.4g}")
    extent = np.ptp(part.domain.geometry.x, axis=0)
    shown = [axis for axis in range(3) if extent[axis] > 1e-6 * extent.max()]
    if plane is not None:
        shown = [axis for axis in range(3) if axis != plane.axis]

    if len(shown) == 3:
        return _draw_in_space(figure.add_subplot(place, projection="3d"), pieces, key)
    axes = figure.add_subplot(place)
    if len(shown) == 1:
        return _draw_graph(axes, pieces, shown[0])
    if key == "control" and edge is not None and part.vanishes_inside():
        notes.append("on the boundary")
        _draw_triangles(axes, pieces, shown, np.zeros_like(pieces.scalars), _PALE_GREY)
        colours = _draw_curves(axes, edge, shown, key)
    elif pieces.dim == 1:
        colours = _draw_curves(axes, pieces, shown, key)
    else:
        colours = _draw_triangles(axes, pieces, shown, pieces.scalars, _colours(pieces, key))
        if edge is not None:
            _add_lines(axes, edge.corners[:, :, shown], colors="0.25", linewidths=0.6)
        if key != "state_std" and pieces.values.shape[2] == part.domain.geometry.dim:
            _draw_arrows(axes, pieces, shown)
    _frame_map(axes, colours, shown, extent[shown])
    return axes


def _colours(pieces: Simplices, key: str) -> dict[str, Any]:
    """A colour map and its range: white is zero for a field that takes both signs."""
    from matplotlib.colors import Normalize

    finite = pieces.scalars[np.isfinite(pieces.scalars)]
    low, high = (finite.min(), finite.max()) if finite.size else (0.0, 0.0)
    size = max(-low, high)
    if min(-low, high) > 0.05 * size:
        return {"cmap": "RdBu_r", "norm": Normalize(-size, size)}
    if high - low <= 1e-10 * size:  # Rounding errors would fill the whole range of colours.
        low, high = (low - 0.1 * size, high + 0.1 * size) if size else (0.0, 1.0)
    return {"cmap": "magma" if key == "state_std" else "viridis", "norm": Normalize(low, high)}


def _draw_triangles(
    axes: Any, pieces: Simplices, shown: list[int], scalars: Array, colours: dict[str, Any]
) -> Any:
    x, y = pieces.corners[:, :, shown].reshape(-1, 2).T
    triangles = np.arange(x.size).reshape(-1, 3)
    style = {"rasterized": True, **colours}
    if np.all(np.ptp(scalars, axis=1) == 0):  # Smooth shading would fray the edges of flat cells.
        return axes.tripcolor(x, y, triangles, facecolors=scalars[:, 0], snap=False, **style)
    return axes.tripcolor(x, y, triangles, scalars.ravel(), shading="gouraud", **style)


def _add_lines(axes: Any, segments: Array, **style: Any) -> Any:
    from matplotlib.collections import LineCollection

    return axes.add_collection(LineCollection(segments, capstyle="round", snap=False, **style))


def _draw_curves(axes: Any, pieces: Simplices, shown: list[int], key: str) -> Any:
    segments = pieces.corners[:, :, shown]
    _add_lines(axes, segments, colors="0.25", linewidths=7.5)
    axes.use_sticky_edges = False
    axes.margins(0.04)
    means = pieces.scalars.mean(axis=1)
    return _add_lines(axes, segments, array=means, linewidths=6, **_colours(pieces, key))


def _draw_arrows(axes: Any, pieces: Simplices, shown: list[int]) -> None:
    """Draw one arrow in each box of a grid, at the piece nearest to the box's middle."""
    centres = pieces.corners[:, :, shown].mean(axis=1)
    extent = np.ptp(centres, axis=0)
    spacing = (extent.max() if _is_to_scale(extent) else extent) / _ARROWS_ALONG_A_SIDE
    boxes, within = np.divmod((centres - centres.min(axis=0)) / (1.001 * spacing), 1.0)
    order = np.argsort(np.linalg.norm(within - 0.5, axis=1))
    chosen = order[np.unique(boxes[order], axis=0, return_index=True)[1]]
    vectors = pieces.values[chosen].mean(axis=1)[:, shown]
    longest = np.linalg.norm(vectors, axis=1).max()
    if longest > 1e-6 * pieces.scalars.max():
        style = {"color": "white", "edgecolor": "0.2", "linewidth": 0.3, "width": 0.006}
        scale = 1.1 * _ARROWS_ALONG_A_SIDE * longest
        axes.quiver(*centres[chosen].T, *vectors.T, pivot="middle", scale=scale, **style)


def _is_to_scale(extent: Array) -> bool:
    """A thin layer drawn to scale would be a line, so it is stretched."""
    return extent.max() <= _LONGEST_TRUE_ASPECT * extent.min()


def _frame_map(axes: Any, colours: Any, shown: list[int], extent: Array) -> None:
    axes.set(xlabel=_AXIS_NAMES[shown[0]], ylabel=_AXIS_NAMES[shown[1]])
    if axes.use_sticky_edges:
        axes.margins(0.005)
    axes.autoscale_view()
    axes.spines[:].set_visible(False)
    bar_width = 0.04
    if _is_to_scale(extent):
        axes.set_aspect("equal")
        bar_width *= max(1.0, extent[1] / extent[0])
    bar = axes.inset_axes((1 + bar_width, 0, bar_width, 1))
    axes.figure.colorbar(colours, cax=bar).formatter.set_powerlimits((-3, 4))


def _draw_in_space(axes: Any, pieces: Simplices, key: str) -> Any:
    from mpl_toolkits.mplot3d.art3d import Line3DCollection, Poly3DCollection

    style = {"array": pieces.scalars.mean(axis=1), **_colours(pieces, key)}
    if pieces.dim == 1:
        collection = Line3DCollection(pieces.corners, linewidths=4, capstyle="round", **style)
    else:
        collection = Poly3DCollection(
            pieces.corners, linewidths=0, antialiased=False, rasterized=True, **style
        )
    axes.add_collection3d(collection)
    low, high = pieces.corners.min(axis=(0, 1)), pieces.corners.max(axis=(0, 1))
    for name, limits in zip(_AXIS_NAMES, zip(low, high)):
        axes.set(**{f"{name}lim": limits, f"{name}label": name})
    axes.set_box_aspect(np.maximum(high - low, (high - low).max() / _LONGEST_TRUE_ASPECT), zoom=0.9)
    axes.locator_params(nbins=3)
    axes.figure.colorbar(collection, ax=axes, shrink=0.7, pad=0.1)
    return axes


def _draw_graph(axes: Any, pieces: Simplices, axis: int) -> Any:
    segments = np.stack([pieces.corners[:, :, axis], pieces.scalars], axis=2)
    _add_lines(axes, segments, colors=_INK, linewidths=2)
    axes.autoscale_view()
    axes.set_xlabel(_AXIS_NAMES[axis])
    return _frame_chart(axes)


def _draw_amplitudes(axes: Any, amplitudes: Array) -> Any:
    axes.bar(np.arange(amplitudes.size), amplitudes, color=_INK)
    axes.axhline(0, color="0.25", linewidth=0.8)
    axes.set(xlabel="Component", ylabel="Amplitude", xlim=(-1, amplitudes.size))
    axes.set_xticks(np.arange(0, amplitudes.size, 1 + amplitudes.size // 13))
    return _frame_chart(axes)


def _draw_history(axes: Any, history: Array, method: str) -> None:
    residual = method in _RESIDUAL_METHODS
    axes.set_title(f"Convergence ({method})", fontsize=11, parse_math=False)
    axes.set_xlabel("Iteration")
    axes.set_ylabel("Relative residual" if residual else "Estimated relative error\nof the control")
    positive = np.isfinite(history) & (history > 0)
    axes.set_yscale("log")
    marker = "o" if history.size <= 60 else ""
    axes.plot(np.where(positive, history, np.nan), marker=marker, markersize=4, color=_INK)
    if not positive.any():
        axes.set_ylim(1e-16, 1)
    zeros = np.flatnonzero(history == 0)
    if zeros.size:
        # A logarithmic axis has no zero, so these sit on its lower edge.
        style = {"transform": axes.get_xaxis_transform(), "clip_on": False, "color": _ACCENT}
        axes.plot(zeros, np.zeros(zeros.size), "v", label="exactly zero", **style)
        axes.legend(frameon=False)
    last = max(history.size - 1, 1)
    axes.set_xlim(-0.03 * last, 1.03 * last)
    axes.locator_params(axis="x", integer=True)
    _frame_chart(axes)


def _draw_losses(axes: Any, losses: Array, weights: Array) -> None:
    axes.set_title("Loss over the samples", fontsize=11)
    axes.set(xlabel="Loss", ylabel="Probability")
    _frame_chart(axes)
    finite = np.isfinite(losses)
    if not finite.any():
        return
    losses, weights = losses[finite], weights[finite]
    low, high = losses.min(), losses.max()
    count = int(np.clip(2 * np.sqrt(losses.size), 5, 50))
    if high - low <= 1e-10 * abs(high):
        edges = low + (abs(low) or 1.0) * np.linspace(-0.1, 0.1, 16)
    elif low > 0 and high > 30 * low:
        edges = np.geomspace(low, high, count + 1)
        axes.set_xscale("log")
    else:
        edges = np.linspace(low, high, count + 1)
    axes.hist(losses, bins=edges, weights=weights, color=_INK, edgecolor="white", linewidth=0.5)
    mean = np.average(losses, weights=weights)
    axes.axvline(mean, color=_ACCENT, label=f"mean {mean:.4g}")
    order = np.argsort(losses)
    tail = losses[order][np.searchsorted(np.cumsum(weights[order]), 0.95 * weights.sum())]
    axes.axvline(tail, color=_ACCENT, linestyle="--", label=f"95% quantile {tail:.4g}")
    axes.legend(framealpha=0.9, edgecolor="none")


def _frame_chart(axes: Any) -> Any:
    axes.spines[["top", "right"]].set_visible(False)
    axes.grid(alpha=0.25)
    axes.set_axisbelow(True)
    return axes
