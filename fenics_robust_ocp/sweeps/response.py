"""The states that a control gives, and the adjoint solves that follow them."""

from collections.abc import Callable

import numpy as np

from ..runtime.parallel import Array
from .groups import Group, Remembered, Rows
from .samples import Samples


def forcing(samples: Samples, control: Array) -> Rows:
    """The rows ``B_i u``, or the one vector if B is fixed."""
    system = samples.system
    if system.fixed_coupling is None:
        return lambda group: system.coupling.multiply(group.coupling, control)
    shared = system.fixed_coupling(control)
    return lambda group: shared


def states_of(samples: Samples, control: Array) -> Rows:
    """The rows ``A_i^-1 (B_i u + f_i)``."""
    force = forcing(samples, control)
    return lambda group: group.solve(force(group) + group.source)


def changes_of(samples: Samples, direction: Array) -> Rows:
    """The rows ``A_i^-1 B_i d``."""
    force = forcing(samples, direction)
    return lambda group: group.solve(force(group))


def mean_of(samples: Samples, rows: Rows) -> Array:
    """The weighted mean of one state vector per sample."""

    def visit(group: Group, mean: Array) -> None:
        mean += group.weights @ rows(group)

    return samples.sweep(visit, samples.system.states.size)[0]


def mean_solve(samples: Samples, rhs: Array) -> Array:
    """``E[A_i^-1] rhs``."""
    return mean_of(samples, lambda group: group.solve(rhs))


def centred(samples: Samples, states: Rows, gamma: float) -> Rows:
    """The rows ``y_i - gamma / (1 + gamma) E[y]``."""
    if gamma == 0:
        return states
    states = Remembered(states)
    shift = gamma / (1 + gamma) * mean_of(samples, states)
    return lambda group: states(group) - shift


def pull_back(
    samples: Samples, adjoints: Callable[[Group], tuple[Array, Array]], most: int | None = None
) -> Array:
    """``sum_i c_i B_i' p_i``, where ``adjoints(group)`` gives the c_i and the rows p_i."""
    system, fixed = samples.system, samples.system.fixed_coupling

    def visit(group: Group, summed: Array) -> None:
        factors, rows = adjoints(group)
        rows = rows if fixed else system.coupling.multiply(group.coupling, rows, True)
        summed += factors @ rows

    (summed,) = samples.sweep(visit, (system.states if fixed else system.controls).size, most=most)
    return fixed.T(summed) if fixed else summed


def adjoint_sum(
    samples: Samples,
    states: Rows,
    gamma: float,
    slopes: Array | None = None,
    *,
    mean: Array | None = None,
    offset: Array | None = None,
    extra: Rows | None = None,
) -> Array:
    """``sum_i B_i' A_i^-T (p_i (O y_i + offset) + gamma w_i O (y_i - mean) + extra_i)``.

    The p are ``slopes``, or else the weights w. With gamma, a missing mean takes one more sweep.
    """
    loss = samples.system.loss.hessian
    pull = loss(gamma * (mean_of(samples, states) if mean is None else mean)) if gamma else None

    def adjoints(group: Group) -> tuple[Array, Array]:
        rhs = loss(states(group))
        if slopes is None and extra is None:
            if offset is not None or pull is not None:
                shift = (0 if offset is None else offset) - (0 if pull is None else pull)
                rhs += shift / (1 + gamma)
            return (1 + gamma) * group.weights, group.solve(rhs, True)
        own = group.weights if slopes is None else slopes[group.indices]
        rhs *= (own + gamma * group.weights)[:, None]
        if offset is not None:
            rhs += np.outer(own, offset)
        if pull is not None:
            rhs -= np.outer(group.weights, pull)
        if extra is not None:
            rhs += extra(group)
        return np.ones(len(rhs)), group.solve(rhs, True)

    return pull_back(samples, adjoints)


def misfit_product(
    samples: Samples, direction: Array, gamma: float, slopes: Array | None = None
) -> Array:
    """With ``S_i = A_i^-1 B_i``: ``(sum_i p_i S_i' O S_i + gamma Cov[S]_O) d``, in two solves."""
    changes = changes_of(samples, direction)
    return adjoint_sum(samples, Remembered(changes, 1) if gamma else changes, gamma, slopes)
