"""The states that a control gives, and the adjoint solves that follow them."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..runtime.parallel import Array, dot, total
from .samples import Group, Samples

Rows = Callable[[Group], Array]


def row_products(left: Array, right: Array) -> Array:
    """This rank's part of the product of each pair of rows."""
    return np.vecdot(left, right)


def stashing(solve: Rows) -> tuple[Rows, Rows]:
    """Two views of a solve, for two sweeps: one remembers its result, where there is room."""

    def first(group: Group) -> Array:
        rows = solve(group)
        if group.stash is not None:
            group.stash[:] = rows
        return rows

    return first, lambda group: solve(group) if group.stash is None else group.stash


def mean_of(samples: Samples, rows: Rows) -> Array:
    """The weighted mean of one state vector per sample."""

    def visit(group: Group, mean: Array) -> None:
        mean += group.weights @ rows(group)

    return samples.sweep(visit, samples.system.states.size)[0]


def centred(samples: Samples, states: Rows, gamma: float) -> Rows:
    """The rows ``y_i - gamma / (1 + gamma) E[y]``, to be read in the very next sweep."""
    if gamma == 0:
        return states
    first, again = stashing(states)
    shift = gamma / (1 + gamma) * mean_of(samples, first)
    return lambda group: again(group) - shift


def states_of(samples: Samples, control: Array) -> Rows:
    """The rows ``A_i^-1 (B_i u + f_i)``."""
    forcing = samples.forcing(control)
    return lambda group: group.solve(forcing(group) + group.source)


@dataclass
class Statistics:
    """What one sweep tells about the states of a control.

    Attributes:
        losses: One for each sample of the ensemble.
        mean: The mean state.
        variance: That of the state's point values.
        spread: ``E |y - E y|_O^2``.
        energy: ``E |y|_O^2``.
        states: The states again, from the stash until another sweep overwrites it.
    """

    losses: Array
    mean: Array
    variance: Array
    spread: float
    energy: float
    states: Rows

    def drowns(self, energy: float) -> bool:
        """Whether a change of this energy is lost in the rounding of the states."""
        return energy <= 1e-22 * self.energy


def statistics(samples: Samples, control: Array, near: Array | None = None) -> Statistics:
    """Sweep once, summing deviations from a state ``near`` the others so that nothing cancels."""
    system, ranks = samples.system, samples.ranks
    loss, size = system.loss, system.states.size
    first, again = stashing(states_of(samples, control))
    near = _one_state(samples, control) if near is None else near
    slope, losses = loss.gradient(near), np.zeros(system.count)

    def visit(group: Group, mean: Array, square: Array, energy: Array) -> None:
        deviation = first(group)
        deviation -= near
        energies = row_products(deviation, loss.hessian(deviation))
        losses[group.indices] = deviation @ slope + energies / 2
        mean += group.weights @ deviation
        values = system.point_values(deviation)
        square += group.weights @ np.square(values, out=values)
        energy += group.weights @ energies

    mean, square, energy = samples.sweep(visit, size, system.point_values.unknowns.size, 1)
    spread = max(0.0, total(ranks.space, energy[0] - mean @ loss.hessian(mean)))
    losses = total(ranks.world, losses) + loss(near)
    variance, mean = np.maximum(square - system.point_values(mean) ** 2, 0), near + mean
    whole = spread + dot(ranks.space, mean, loss.hessian(mean))
    return Statistics(losses, mean, variance, spread, whole, again)


def _one_state(samples: Samples, control: Array) -> Array:
    """The mean state of the first group on each rank."""
    states = states_of(samples, control)

    def visit(group: Group, mean: Array, weight: Array) -> None:
        mean += group.weights @ states(group)
        weight += group.weights.sum()

    mean, weight = samples.sweep(visit, samples.system.states.size, 1, most=1)
    return mean / weight
