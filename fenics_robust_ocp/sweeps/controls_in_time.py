"""The space of a control with a row for each step, whose norm is summed with dt."""

import math
from functools import partial

import numpy as np

from ..backends.coarsening import Coarsening
from ..backends.inverse import Inverse
from ..discretization.stepping import Stepping
from ..linalg.lanczos import Operator
from ..linalg.sparse import Family, everywhere
from ..optimisers.controls import Controls
from ..optimisers.faces import Penalty
from ..runtime.parallel import Array, anywhere
from .fixed import FixedMatrices


class Stacked:
    """``diag(scales) x M``, for a map M of rows of some size."""

    def __init__(self, of_rows: Operator, scales: Array, size: int) -> None:
        self._of_rows, self._scales, self._size = of_rows, scales, size
        self.rows = len(scales) * size

    def __call__(self, control: Array) -> Array:
        """See `Norm`."""
        shape = math.prod(control.shape[:-1]), len(self._scales), self._size
        rows = self._of_rows(control.reshape(shape[0] * shape[1], self._size)).reshape(shape)
        rows *= self._scales[:, None]
        return rows.reshape(control.shape)

    def diagonal(self) -> Array:
        """See `Norm`."""
        return np.outer(self._scales, self._of_rows.diagonal()).ravel()  # type: ignore[attr-defined]


def controls_in_time(stepping: Stepping, fixed: FixedMatrices) -> Controls:
    """From the space of one step's control. Collective."""
    steady, spans, ranks = fixed.controls, stepping.spans, stepping.system.ranks
    size, sparse_too = steady.cost.rows, bool(stepping.system.problem.sparsity)
    cost = norm = Stacked(steady.cost, spans, size)
    if steady.norm_matrix is not steady.cost:
        norm = Stacked(steady.norm_matrix, spans, size)
    weights = np.broadcast_to(0.0, cost.rows)
    if sparse_too:
        weights = np.outer(spans, steady.penalty.weights).ravel()
    constrained = sparse_too or anywhere(
        ranks.space, [np.isfinite(b).any() for b in stepping.bounds]
    )
    inverses = Stacked(steady.norm_inverse, 1 / spans, size), partial(_on_faces, fixed, spans)
    penalty, count = (
        Penalty(stepping.bounds[0], stepping.bounds[1], weights, ranks.space),
        len(spans) * steady.total,
    )
    terms = (penalty, constrained, count, inverses[1], steady.memory)
    return Controls(ranks, cost, norm, inverses[0], *terms)


def _on_faces(fixed: FixedMatrices, spans: Array, free: Array) -> Operator:
    """Each step has a face of its own, and so a block of its own."""
    norm = fixed.norm
    family = Family(norm)
    free = free.reshape(len(spans), norm.rows)
    kept = free[:, family.row_of_entry] * everywhere(norm.comm, free)[:, norm.local.indices]
    kept[:, family.diagonal_map().indices] = True
    blocks = family.block_diagonal(spans[:, None] * kept * norm.local.data)
    request, system = fixed.control_request, fixed.system
    iterate = request.backend == "multigrid"
    request = request.for_other_unknowns(Coarsening() if iterate else None)
    plain = iterate and system.cost.well_conditioned
    return Inverse.of(blocks, request, system.ranks.world, well_conditioned=plain)
