"""Weighted means over the samples, of the matrices alone."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..discretization.system import System
from ..linalg.sparse import Matrix, multiply_rows
from ..runtime.parallel import Array
from .forward import forward
from .samples import Samples
from .visit import Visit

_SLOW = 5.0  # the changes of a control over the whole time, at which the samples are matched
_LOOKED_AT = 256  # samples, where their states are needed


class Moments(NamedTuple):
    """Those of one step. Let d be the diagonal of A, and s that of ``A - sum_l C_l``.

    Attributes:
        operator: The mean of A.
        carries: Of each C.
        coupling: Of the sum of the B.
        diagonals: Of 1 / e and 1 / e^2, where ``e = s + inertia (d - s)``; in time, of d s and s^2.
    """

    operator: Matrix
    carries: dict[int, Matrix]
    coupling: Matrix
    diagonals: Array


def inertia(system: System, step: int) -> float:
    """The share of the time derivative's diagonal that a control meets if it changes slowly."""
    return min(1.0, _SLOW * system.widths[step] / system.widths.sum())


def moments_of(samples: Samples, steps: Sequence[int] = (0,)) -> list[Moments]:
    """One sweep. Where the factors will be kept, it makes them from the same assembly."""
    system = samples.system
    equation, affine = system.equation, system.problem._affine
    terms = [equation.whole.operator, *equation.carries.values(), *equation.couplings.values()]
    diagonals = [term.family.diagonal_map() for term in terms[: 1 + len(equation.carries)]]

    def add(visit: Visit, weight: Array, *sums: Array) -> None:
        at: Iterator[Any] = ((step, None) for step in steps)
        if not affine:
            at = ((own.steps[0], own.states) for own in forward(visit) if own.steps[0] in steps)
        for step, states in at:
            rows = [_operators(visit, step, states)]
            rows += [visit.rows(term, step, states, "matrices") for term in terms[1:]]
            whole, *others = map(multiply_rows, diagonals, rows)
            part = whole - sum(others) if others else whole
            felt = part + inertia(system, step) * (whole - part) if others else whole
            inverse = np.reciprocal(felt, out=None if others else felt)
            inverse[inverse < 0] = 0
            rows += [inverse, inverse**2] + ([whole * part, part**2] if others else [])
            for summed, own in zip(sums, rows, strict=True):
                weights = visit.weights if len(own) > 1 else visit.weights.sum(keepdims=True)
                summed[steps.index(step)] += np.nan_to_num(weights @ own, False, 0, 0, 0)
        weight += visit.weights.sum()

    if (means := samples.known.get(key := ("moments", *steps))) is None:
        sizes = [term.size for term in terms]
        sizes += [system.states.size] * (4 if equation.carries else 2)
        some = slice(1 if samples.solvers.shared else None) if affine else samples.about(_LOOKED_AT)
        with np.errstate(all="ignore"):
            weight, *sums = samples.sweep(add, 1, *((len(steps), n) for n in sizes), some=some)
        means = [summed / weight for summed in sums]
        samples.known |= {key: means} if affine else {}
    found = []
    for own in zip(*means, strict=True):
        operator, *others = (term.fixed or term.family.matrix(of) for term, of in zip(terms, own))
        first, *more = others[len(equation.carries) :]
        carries = dict(zip(equation.carries, others))
        found.append(Moments(operator, carries, sum(more, first), np.array(own[len(terms) :])))
    return found


def _operators(visit: Visit, step: int, states: Any) -> Array:
    solver, term = visit.solvers.stages[0], visit.system.equation.whole.operator
    if term.shared:
        return visit.rows(term, step, states)
    rows = visit.assemble(term, step, visit.inputs(step, states))
    if solver.stage.operator is term and not term.varies and "matrices" in visit.batch.store.keeps:
        visit.factors(solver, step, lambda: rows)
    return rows
