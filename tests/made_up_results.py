"""Meshes, functions and results made by hand, and ways to look at what was stored."""

import base64
import json
from dataclasses import replace
from pathlib import Path
from xml.etree import ElementTree

from mpi4py import MPI

import basix
import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, mesh

from fenics_robust_ocp import Solution
from fenics_robust_ocp.results.constraint_report import ConstraintReport
from fenics_robust_ocp.spaces.series import Series
from fenics_robust_ocp.storage import archive
from fenics_robust_ocp.storage.checkpoint import Checkpoint

WORLD, SELF = MPI.COMM_WORLD, MPI.COMM_SELF


def shared_path(tmp_path, name="result"):
    return Path(WORLD.bcast(str(tmp_path / name)))


def checkpoint_at(path, fingerprint, comm):
    return Checkpoint(path, {1: fingerprint, 4: fingerprint}, comm)


def box(comm, cell="triangle", n=3):
    if cell == "interval":
        return mesh.create_unit_interval(comm, 3 * n)
    if cell in ("triangle", "quadrilateral"):
        return mesh.create_unit_square(comm, n, n, mesh.CellType[cell])
    return mesh.create_unit_cube(comm, n, n, n, mesh.CellType[cell])


def warped(comm, cell, degree, gdim, warp, n=3, keep=None):
    """The image of the unit box under `warp`, with shuffled nodes so that cells turn every way."""
    element = basix.ufl.element("Lagrange", cell, degree, basix.LagrangeVariant.equispaced)
    space = fem.functionspace(box(SELF, cell, n), element)
    x, cells = space.tabulate_dof_coordinates(), space.dofmap.list
    if keep is not None:
        cells = cells[keep(x[cells].mean(axis=1).T)]
    used = np.random.default_rng(0).permutation(np.unique(cells))
    numbers = np.zeros(len(x), dtype=np.int64)
    numbers[used] = np.arange(used.size)
    mine = slice(None if comm.rank == 0 else 0)
    domain = ufl.Mesh(basix.ufl.blocked_element(element, (gdim,)))
    nodes = np.array(warp(x[used].T)).T[:, :gdim]
    return mesh.create_mesh(comm, numbers[cells][mine], domain, nodes[mine])


def submesh(domain, dim, where):
    return mesh.create_submesh(domain, dim, mesh.locate_entities(domain, dim, where))[0]


def interpolated(domain, element, formula):
    function = fem.Function(fem.functionspace(domain, element))
    function.interpolate(formula)
    function.x.scatter_forward()
    return function


def noise(space, seed=0):
    """Random dofs, the same on every copy of the mesh."""
    function = fem.Function(space)
    generator = np.random.default_rng([seed, space.mesh.comm.rank])
    function.x.array[:] = generator.normal(size=function.x.array.size)
    function.x.scatter_forward()
    return function


def result_of(control, mean=None, std=None, comm=None, **changes):
    mean = control if mean is None else mean
    fields = {
        "objective": 0.1 + 0.2,
        "losses": np.array([0.5, 1 / 3, 0.25]),
        "weights": np.array([0.25, 0.25, 0.5]),
        "history": [1.0, 1e-3 / 3, 0.0],
        "iterations": 2,
        "pde_solves": 18,
        "method": "reduced",
        "backend": "batched",
        "timings": {"setup": 0.5, "solve": 1.0, "total": 1.5},
        "parameters": {"beta": 1e-2, "ensemble": {"rule": "Monte Carlo", "seed": 2**70}},
        "versions": {"dolfinx": "0.11.0"},
        "duality_gap": None,
    }
    return Solution(
        control=control,
        state_mean=mean,
        state_std=mean if std is None else std,
        comm=control.function_space.mesh.comm if comm is None else comm,
        **fields | changes,
    )


def scaled(field, factors):
    """A Series of multiples of a Function, or of a list of them."""

    def make(factor, field=field):
        if isinstance(field, list):
            return [make(factor, block) for block in field]
        function = fem.Function(field.function_space, name=field.name, dtype=field.x.array.dtype)
        function.x.array[:] = factor * field.x.array
        return function

    return Series(np.asarray(factors), make)


def in_time(result, times=(0, 0.5, 1, 3), steady_control=False):
    """At each time t, the result's control and mean times t, and its deviation times 2 t."""
    times = np.array(times, dtype=float)
    return replace(
        result,
        times=times,
        control=result.control if steady_control else scaled(result.control, times[1:]),
        state_mean=scaled(result.state_mean, times[1:]),
        state_std=scaled(result.state_std, 2 * times[1:]),
    )


def plain_result(mesh_comm=SELF, n=3, **changes):
    domain = box(mesh_comm, n=n)
    formulas = (lambda x: x[0] - 2 * x[1], lambda x: x[0] * x[1], lambda x: 1 + x[1])
    return result_of(*(interpolated(domain, ("P", 1), f) for f in formulas), **changes)


def blocked_result(comm=SELF, n=4, **changes):
    """Blocks on the square, on all of it at once, on a corner and on a wall; a control on a line.

    Each standard deviation is twice its mean.
    """
    domain = box(comm, n=n)
    corner = submesh(domain, 2, lambda x: (x[:2] < 0.51).all(axis=0))
    wall = submesh(domain, 1, lambda x: x[0] > 0.99)
    line = submesh(domain, 1, lambda x: np.isclose(x[1], 0.5) & (x[0] < 0.51))
    amplitudes = fem.Function(fem.functionspace(domain, basix.ufl.real_element("triangle", (2,))))
    amplitudes.x.array[:] = [0.25, 3]
    means = [
        interpolated(domain, ("P", 2), lambda x: x[0] * x[1]),
        amplitudes,
        interpolated(corner, ("P", 1, (2,)), lambda x: (3 * x[0], 4 * x[0])),
        interpolated(wall, ("P", 1), lambda x: 1 + x[1]),
    ]
    deviations = [mean.copy() for mean in means]
    for index, (mean, std) in enumerate(zip(means, deviations)):
        mean.name, std.name = f"state_mean_{index}", f"state_std_{index}"
        std.x.array[:] *= 2
    names = {"state": ["heat", "<m> & $", "flow", "f"], "control": "rate"}
    control = interpolated(line, ("P", 1), lambda x: 5 + x[0])
    return result_of(control, means, deviations, **{"parameters": {"names": names}} | changes)


def probed(function):
    """Rows of a point in each cell and DOLFINx's values there, from all ranks, sorted by point."""
    space = function.function_space
    domain = space.mesh
    cells = np.arange(domain.topology.index_map(domain.topology.dim).size_local, dtype=np.int32)
    point = np.array([[0.11, 0.23, 0.37][: domain.topology.dim]])
    nodes = domain.geometry.x[domain.geometry.dofmaps[0][cells]]
    x = np.array([domain.geometry.cmaps[0].push_forward(point, n)[0] for n in nodes]).reshape(-1, 3)
    # DOLFINx evaluates a blocked element with dof transformations wrongly, but not its components.
    if space.ufl_element().is_mixed or (
        space.num_sub_spaces and space.element.needs_dof_transformations
    ):
        parts = [function.sub(i).collapse() for i in range(space.num_sub_spaces)]
        return np.hstack([probed(part) for part in parts])
    if space.element.needs_dof_transformations:
        values = function.eval(x, cells)
    else:
        values = function.x.array.reshape(-1, space.dofmap.bs)[space.dofmap.list[cells]]
    rows = [[*position, *np.ravel(value)] for position, value in zip(x, values)]
    return np.array(sorted(row for piece in domain.comm.allgather(rows) for row in piece))


def assert_same_function(loaded, original):
    assert loaded.ufl_element() == original.ufl_element()
    rounding = 1e-9 if original.function_space.element.needs_dof_transformations else 0
    np.testing.assert_allclose(probed(loaded), probed(original), rtol=0, atol=rounding)


def arrays_in(content):
    arrays = {}
    for array in ElementTree.fromstring(content).iter("DataArray"):
        raw = base64.b64decode(array.text)
        assert int.from_bytes(raw[:8], "little") == len(raw) - 8
        values = np.frombuffer(raw[8:], array.get("type").lower())
        arrays[array.get("Name")] = values.reshape(-1, int(array.get("NumberOfComponents"))).T
    return arrays


def edit_manifest(folder, **changes):
    path = folder / "result.json"
    path.write_text(json.dumps(json.loads(path.read_text()) | changes))


def arrays_file(folder):
    (path,) = folder.glob("*.npz")
    return path


def change_array(folder, name, change):
    _, arrays = archive.unpack(arrays_file(folder))
    np.savez(arrays_file(folder), **arrays | {name: change(arrays[name])})


REPORTS = (
    ConstraintReport("Constraint(upper=0.3)", 0.1 + 0.2, 1.0, multiplier=1 / 3),
    ConstraintReport(
        r'Constraint(lower=-1, risk=Own("$\no{$ <é>"))', -2.5e-7, 0.75, multiplier=0.0
    ),
)
