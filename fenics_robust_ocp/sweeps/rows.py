"""The gradients of single samples' values, each in a row of its own."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial

import numpy as np

from ..discretization.functional import Functional
from ..runtime.parallel import Array, total
from .backward import Derivative, backward, through_couplings
from .forward import Segment, reverse
from .lagrangian import Lagrangian, Summand
from .samples import Samples
from .visit import Visit

_MANY_ROWS = 16  # of one sample: two batches, which repay a factorisation of their own

# From some rows and some steps, to those rows' gradients in the states, by step and row.
type Loads = Callable[[Array, range], Array]


def gradients_of(
    samples: Samples, owners: Array, functionals: Sequence[Functional], loads: Loads | None = None
) -> Array:
    """For some rising sample numbers: those of some functionals' sum, or else of some loads."""
    system = samples.system
    rows = np.zeros((len(owners), len(system.lower)))
    each = Lagrangian([Summand(0, functionals, np.ones(system.count))])

    def fill(visit: Visit, places: Array, own: Array) -> None:
        def given(segment: Segment) -> Derivative:
            to = Derivative(visit, segment.steps, max(len(visit.indices), len(places)))
            to.own = np.zeros(to.shape)
            to.own[:, places] = loads(own, segment.steps)  # type: ignore[misc]
            return to

        found = np.zeros((system.steps, len(places), system.controls.size))
        adjoints = loads and backward(visit, reverse(visit, None, False), given)
        for segment, derivative in adjoints or each.adjoints(visit):
            for step, part in through_couplings(visit, segment, segment.adjoints):
                found[step] += part[places]
            for step, part, factors in derivative.on_control:
                found[step] += (factors[:, None] * part)[places]
        rows[own] = system.joined(found.swapaxes(0, 1))

    def of_one(own: Array, visit: Visit) -> None:
        for some in np.array_split(own, -(-len(own) // _MANY_ROWS // 2)):
            fill(visit, np.arange(len(some)), some)

    def of_several(visit: Visit) -> None:
        first = None if few is samples else few.first + visit.batch.rows.start
        for places, own in _rounds(owners[rest], visit.indices, first):
            fill(visit, places, rest[own])

    # The rows of one sample can fill the lanes, beside a single copy of its factors.
    in_lanes = system.problem._affine and samples.backend.name == "batched"
    crowded = np.flatnonzero(
        (in_lanes and not samples.solvers.shared) * np.bincount(owners) >= _MANY_ROWS
    )
    for owner in crowded:
        with samples.passing(np.array([owner])) as few:
            few.sweep(partial(of_one, np.flatnonzero(owners == owner)))
    if len(rest := np.flatnonzero(~np.isin(owners, crowded))):
        sparse = 2 * len(rest) < samples.count or not np.diff(owners[rest]).all()
        with samples.passing(owners[rest] if sparse and samples.may_pack else None) as few:
            few.sweep(of_several)
    return total(samples.ranks.samples, rows)


def _rounds(owners: Array, indices: Array, first: int | None) -> Iterator[tuple[Array, Array]]:
    """Share out rows with some rising ``owners`` among the samples of a batch, one at a time each.

    Each round gives the places in the batch, and the rows. If the batch is a run of the owners
    themselves, it starts at the row ``first``.
    """
    if first is not None:
        yield np.arange(len(indices)), first + np.arange(len(indices))
        return
    starts, ends = np.searchsorted(owners, indices), np.searchsorted(owners, indices, "right")
    for turn in range((ends - starts).max()):
        places = np.flatnonzero(starts + turn < ends)
        yield places, starts[places] + turn
