"""What tells one problem from another, whatever the ranks and the rounding.

Each vector or matrix of the problem is multiplied by probes: vectors that look random, but are
fixed by where the cells lie, and so stand for the same functions on any partition. A change of
sign, of order or of a single entry changes the product.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

from mpi4py import MPI

import numpy as np
from dolfinx import fem, la, mesh

from ..discretization.functional import Quadratic
from ..discretization.system import System
from ..discretization.unknowns import Unknowns
from ..linalg.sparse import Family, Matrix, everywhere
from ..runtime.parallel import Array, largest, together, total
from ..spaces.cell_values import orientations, owned_cells, simple_elements
from ..spaces.dofs import cell_dofs
from ..spaces.element_codec import scalar_part
from ..statement.risk import Risk, is_mean

TOLERANCE = 1e-9

_BATCHES = 256  # In one sum over a million samples, the change of one would drown.
_VALUES_AT_A_TIME = 2**17


class Mark(NamedTuple):
    """Numbers that stand for a part of a problem, and how far rounding may move each."""

    values: Any
    slack: Any


type Fingerprint = dict[str, Mark | float | int | str]


def fingerprint(system: System, beta: float, gamma: float) -> Fingerprint:
    """The marks of a problem. Collective; it makes each sample once, and solves nothing."""
    problem, comm = system.problem, system.ranks.space
    states, controls = _Probes(system.states), _Probes(system.controls)
    marks: Fingerprint = {
        "beta": beta,
        "gamma": gamma,
        "sparsity": problem.sparsity,
        "samples": system.count,
        "state unknowns": system.states.total,
        "control unknowns": system.controls.total,
        **_of_risk(system),
        **_of_samples(system, states, controls),
        **_of_quadratic(system.loss, states, "the loss", "the loss's target"),
        **_of_quadratic(system.cost, controls, "the cost", "the cost's reference"),
    }
    for name, probes in (("state", states), ("control", controls)):
        fixed = probes.unknowns.fixed
        marks[f"the {name}'s Dirichlet data"] = _summed(comm, probes.dual[: len(fixed)] * fixed)
    dual = controls.dual[system.controls.dofs]
    for side, bound in (("lower", system.lower), ("upper", system.upper)):
        finite = np.isfinite(bound)
        marks[f"the {side} bound's region"] = _summed(comm, dual * finite)
        # Flattened, since 1e20 may stand for no bound in a part of the domain.
        marks[f"the {side} bound"] = _summed(comm, dual[finite] * np.arcsinh(bound[finite]))
    return marks


class _Probes:
    """The probes of a space.

    Attributes:
        left: A function's unknowns, to multiply an assembled vector or a matrix's rows with.
        right: Another's, for a matrix's columns, from all ranks.
        dual: An assembled vector at all local dofs, to multiply a function's dofs with.
    """

    def __init__(self, unknowns: Unknowns) -> None:
        self.unknowns, space = unknowns, unknowns.space
        keys = _cell_keys(space.mesh)[:, None] + np.arange(space.ufl_element().dim, dtype=np.uint64)
        left, right, dual = (_noise(keys, stream) for stream in range(3))
        self.left = _assembled(space, left, "Tt_inv_apply")[unknowns.dofs]
        right = _assembled(space, right, "Tt_inv_apply")[unknowns.dofs]
        self.right = everywhere(unknowns.comm, right)
        self.dual = _assembled(space, dual, "T_apply")

    def at_entries(self, left: Array, matrix: Matrix) -> Array:
        """What each stored entry of a matrix is multiplied by."""
        local = matrix.local
        return np.repeat(left, np.diff(local.indptr)) * self.right[local.indices]


def _cell_keys(domain: mesh.Mesh) -> Array:
    """A number for each owned cell, from the boxes of a fine grid in which its nodes lie."""
    x, comm = domain.geometry.x, domain.comm
    x = x - np.min(comm.allgather(x.min(axis=0, initial=np.inf)), axis=0)
    # An irrational step keeps the walls of the boxes off the round numbers of a regular mesh.
    boxes = np.rint(x / (np.pi * 1e-5 * largest(comm, x))).astype(np.uint64)
    places = (boxes << np.array([0, 20, 40], np.uint64)).sum(axis=1)
    nodes = domain.geometry.dofmaps[0][owned_cells(domain)]
    keys = np.zeros(len(nodes), np.uint64)
    for column in nodes.T:
        keys = _scrambled(keys + places[column])
    return keys


def _scrambled(keys: Array) -> Array:
    """A hash of each key. Stored marks depend on it, so it may never change."""
    for _ in range(3):
        keys = (keys + np.uint64(1)) * np.uint64(0x9E3779B97F4A7C15)
        keys ^= keys >> np.uint64(29)
    return keys


def _noise(keys: Array, stream: int) -> Array:
    """A number between -1 and 1 for each key."""
    return _scrambled(_scrambled(keys.astype(np.uint64)) + np.uint64(stream)) / 2.0**63 - 1


def _assembled(space: fem.FunctionSpace, by_cell: Array, transformation: str) -> Array:
    """Add up the owned cells' numbers, turned from the reference cell to each cell's own way."""
    owned = owned_cells(space.mesh)
    turns, dtype = orientations(space)[owned], space.mesh.geometry.x.dtype
    for element, columns in simple_elements(space.ufl_element()):
        if turns.any() and not (element.is_real or element.is_quadrature):
            part = fem.finiteelement(space.mesh.topology.cell_type, scalar_part(element), dtype)
            entries = by_cell[:, columns].flatten()
            getattr(part, transformation)(entries, turns, element.block_size)
            by_cell[:, columns] = entries.reshape(len(turns), -1)
    vector = la.vector(space.dofmap.index_map, space.dofmap.index_map_bs)
    np.add.at(vector.array, cell_dofs(space)[owned], by_cell)
    vector.scatter_reverse(la.InsertMode.add)
    return vector.array.copy()


def _summed(comm: MPI.Intracomm, terms: Array, noise: float = 0.0) -> Mark:
    value, squares = total(comm, np.array([terms.sum(), terms @ terms]))
    return Mark(float(value), TOLERANCE * np.sqrt(squares) + noise)


def _of_quadratic(form: Quadratic, probes: _Probes, name: str, slope: str) -> Fingerprint:
    comm, hessian = probes.unknowns.comm, form.hessian
    terms = probes.at_entries(probes.left, hessian) * hessian.local.data
    # The slope may cancel to mere rounding, as that of |grad(u - x)|^2 does inside the domain.
    cancelled = np.sqrt(abs(form(np.zeros(hessian.rows))) * largest(comm, hessian.local.data))
    return {
        name: _summed(comm, terms),
        slope: _summed(comm, probes.left * form.slope, 1e-12 * cancelled),
    }


def _of_risk(system: System) -> Fingerprint:
    risk = system.problem.risk
    if is_mean(risk):
        return {"risk": "the mean"}
    marks: Fingerprint = {"risk": type(risk).__name__}
    if type(risk).__module__ == Risk.__module__:
        return marks | {f"the risk's {name}": float(value) for name, value in vars(risk).items()}
    # A user's own risk measure shows itself only through its values.
    with together(system.ranks.world):
        value = risk.value(1.5 + _noise(np.arange(system.count), 0), system.weights)
    return marks | {"the risk's value": Mark(float(value), TOLERANCE * abs(value))}


def _of_samples(system: System, states: _Probes, controls: _Probes) -> Fingerprint:
    """The marks of the weights, and of each term of the state equation, in batches of samples."""
    left = np.where(system.prescribed, states.dual[system.states.dofs], states.left)
    if not system.states.space.element.needs_dof_transformations:
        # Each equation counts alike, however large its coefficient or penalty.
        sizes = system.typical.row_maxima()
        left /= np.where(sizes > 0, sizes, 1)
    products = {
        "the state's operator": ("operator", _product(system.operator, left, states)),
        "the control's operator": ("coupling", _product(system.coupling, left, controls)),
        "the source": ("source", lambda rows: (rows @ left, np.square(rows) @ np.square(left))),
    }
    count, batches = system.count, min(system.count, _BATCHES)
    sums = np.zeros((1 + len(products), 2, batches))

    def add(sum_and_squares: Array, indices: Array, values: Array, squares: Array) -> None:
        factors = 2 + _noise(indices, 1)  # so that samples which change places are noticed
        for row, terms in zip(sum_and_squares, (factors * values, factors**2 * squares)):
            row += np.bincount(indices % batches, terms, batches)

    width = max(system.operator.terms, system.coupling.terms, system.states.size)
    step = max(1, _VALUES_AT_A_TIME // system.ranks.space.allreduce(width, MPI.MAX))
    share = system.ranks.share(count)
    with together(system.ranks.world):
        for start in range(share.start, share.stop, step):
            indices = np.arange(start, min(start + step, share.stop))
            data, weights = system.load(indices), system.weights[indices]
            if system.ranks.space.rank == 0:
                add(sums[0], indices, weights, weights**2)
            for own, (term, product) in zip(sums[1:], products.values()):
                add(own, indices, *product(getattr(data, term)))
    names = ["the weighting of the samples", *products]
    return {
        name: Mark(values, TOLERANCE * np.sqrt(squares))
        for name, (values, squares) in zip(names, total(system.ranks.world, sums))
    }


def _product(family: Family, left: Array, columns: _Probes) -> Callable[[Array], Any]:
    """From rows of coefficients to each matrix's product with the probes, and its squares."""
    factors = columns.at_entries(left, family.pattern)
    linear, square = factors @ family.entries, factors**2 @ family.entries.power(2)
    return lambda rows: (rows @ linear, np.square(rows) @ square)
