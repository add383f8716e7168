"""The map from random values to assembled entries, for a form that is affine in them.

Dofs that never meet in one row get the same colour. One assembly with all the dofs of a colour
switched on then gives the columns of the map for all of them.
"""

from collections.abc import Callable, Sequence

import numpy as np
import ufl
from dolfinx import fem
from scipy import sparse

from .. import kernels
from ..linalg.sparse import csr_pointers
from ..runtime.parallel import Array
from ..spaces.dofs import cell_dofs
from ..spaces.views import sharing
from ..uncertainty.ensemble import Target, values_of
from .unknowns import Unknowns

# So large that its effect is not lost in the rounding of the fixed terms, in any units.
_PROBE = 2.0**200


def probe_map(
    assemble: Callable[[], Array],
    form: ufl.Form,
    rows: Unknowns,
    row_of_entry: Array,
    targets: Sequence[Target],
    most_assemblies: int,
) -> sparse.csr_array | None:
    """Find the map T with ``assemble() = T @ [values of the targets, 1]``, on a whole mesh.

    The targets must hold a typical sample, on which the map is checked; they are overwritten.
    Returns None if the map costs more than ``most_assemblies``, or fails the check.
    """
    reaches = [_reach(form, rows, target) for target in targets]
    colourings = [_colour(reach) for reach in reaches]
    if sum(colours.max() + 1 for colours in colourings) > most_assemblies:
        return None
    sample = np.concatenate([*map(values_of, targets), [1.0]])
    expected = assemble()
    for target in targets:
        values_of(target)[:] = 0
    base = assemble()

    parts = []
    for target, reach, colours in zip(targets, reaches, colourings, strict=True):
        values, triplets = values_of(target), []
        for colour in range(colours.max() + 1):
            chosen = colours == colour
            values[:] = _PROBE * chosen
            change = (assemble() - base) / _PROBE
            entries = np.flatnonzero(change).astype(np.intc)
            dof_of_row = (reach @ (chosen * np.arange(len(values)))).astype(np.intc)
            triplets.append((change[entries], entries, dof_of_row[row_of_entry[entries]]))
        values[:] = 0
        data, entries, dofs = map(np.concatenate, zip(*triplets, strict=True))
        parts.append(sparse.csr_array((data, (entries, dofs)), shape=(len(base), len(values))))
    found = sparse.hstack([*parts, sparse.csr_array(base[:, None])], format="csr")
    magnitude = np.bincount(row_of_entry, abs(found) @ abs(sample), rows.size)[row_of_entry]
    return found if np.all(abs(found @ sample - expected) <= 1e-13 * magnitude) else None


def _incidence(dofs: Array, size: int) -> sparse.csr_array:
    """Cells by dofs."""
    indptr = np.arange(len(dofs) + 1) * dofs.shape[1]
    return sparse.csr_array((np.ones(dofs.size, bool), dofs.ravel(), indptr), (len(dofs), size))


def _reach(form: ufl.Form, rows: Unknowns, target: Target) -> sparse.csr_array:
    """Which of the target's values can affect each row."""
    size = values_of(target).size
    if isinstance(target, fem.Constant):
        return sparse.csr_array(np.ones((rows.size, size), bool))
    cells = _incidence(cell_dofs(rows.space), len(rows.numbers)).T.tocsr()[rows.dofs]
    if any(term.integral_type() == "interior_facet" for term in form.integrals()):
        topology = rows.space.mesh.topology
        topology.create_connectivity(topology.dim, topology.dim - 1)
        facets = topology.connectivity(topology.dim, topology.dim - 1).array
        sides = _incidence(facets.reshape(cells.shape[1], -1), facets.max() + 1)
        cells = cells @ sides @ sides.T
    read = [cell_dofs(view.function_space) for view in sharing(form.coefficients(), target)]
    return (cells @ _incidence(np.hstack(read), size)).tocsr()


def _colour(reach: sparse.csr_array) -> Array:
    conflicts = (reach.T @ reach).tocsr()
    colours, scratch = np.empty((2, conflicts.shape[0]), np.intc)
    kernels.call("colour", len(colours), *csr_pointers(conflicts)[:2], colours, scratch)
    return colours
