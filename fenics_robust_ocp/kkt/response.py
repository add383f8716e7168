"""Means of the solves with each A_i, as the paper's methods take them."""

from collections.abc import Callable

from ..runtime.parallel import Array
from ..sweeps.samples import Samples
from ..sweeps.visit import Visit

type Rows = Callable[[Visit], Array]


def remembered(rows: Rows) -> Rows:
    """Rows that a batch keeps for the next sweep, if it has the room."""
    token = object()
    return lambda visit: visit.batch.store.get("changes", None, token, 0, lambda: rows(visit))


def mean_of(samples: Samples, rows: Rows) -> Array:
    """The weighted mean of one state vector per sample."""

    def add(visit: Visit, mean: Array) -> None:
        mean += visit.weights @ rows(visit)

    return samples.sweep(add, samples.system.states.size)[0]


def mean_solve(samples: Samples, rhs: Array) -> Array:
    """``E[A_i^-1] rhs``."""
    return mean_of(samples, lambda visit: visit.solve(rhs))


def centred(samples: Samples, states: Rows, gamma: float) -> Rows:
    """The rows ``y_i - gamma / (1 + gamma) E[y]``."""
    if gamma == 0:
        return states
    states = remembered(states)
    shift = gamma / (1 + gamma) * mean_of(samples, states)
    return lambda visit: states(visit) - shift
