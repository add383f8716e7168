"""One deterministic problem in time that stands in for the ensemble."""

import contextlib
import copy
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from ..backends.inverse import SingularMatrixError
from ..backends.recurrence import Carry, Recurrence, product
from ..discretization.functional import Bowl
from ..discretization.stepping import Stepping, Summed
from ..linalg.sparse import Matrix, multiply_rows
from ..runtime.parallel import Array, anywhere, total
from ..sweeps.fixed import FixedMatrices
from ..sweeps.marches import Cohort, Marches, legs_of
from ..sweeps.paths import Drive, Path
from .surrogate import responsive_diagonal, with_diagonal

_MOST_PHASES = 12
_SLOW = 5.0  # the changes of a control over the whole time, at which the samples are matched
_LOOKED_AT = 64  # samples, where their states are needed
_LEG_ENTRIES, _MOST_ENTRIES = 2**15, 2**23


class Phase(NamedTuple):
    """The matrices A*, C* and B* of some steps, and their solver."""

    operator: Matrix
    carry: Matrix
    coupling: Matrix
    recurrence: Recurrence


class MarchingSurrogate:
    """``A* y^n = C* y^(n-1) + B* u^n``, and its misfit Hessian G*. Collective.

    Steps that lie close together and have about the same width form a phase, with the mean
    matrices of one of them. The steady part ``A* - C*`` is scaled as in `Surrogate`.

    Attributes:
        labels: The phase of each step.
        phases: Their matrices.
        guides: The losses and the weighted ``others``, each with a convex and constant Hessian.
    """

    def __init__(
        self,
        marches: Marches,
        fixed: FixedMatrices,
        control: Drive,
        gamma: float,
        others: dict[Summed, Array],
    ) -> None:
        self.stepping, self.fixed = marches.stepping, fixed
        self.system = system = self.stepping.system
        self.labels = _phases_of(self.stepping)
        self.legs = legs_of(self.labels, max(1, _LEG_ENTRIES // system.states.total))
        self.symmetric = system.symmetric and marches.backend.symmetric
        self.guides = [_guide(part, marches, control) for part in self.stepping.losses]
        self.guides += [
            _guide(own, marches, control, densities.sum())
            for own, densities in others.items()
            if own.curved
        ]
        own = (np.flatnonzero(self.labels == label) for label in range(self.labels.max() + 1))
        middles = [int(steps[len(steps) // 2]) for steps in own]
        means = _moments(marches, control, middles)
        self.phases = [self._phase(gamma, *each) for each in zip(middles, *means, strict=True)]

    def _phase(self, gamma: float, step: int, *moments: Array) -> Phase:
        system, fixed = self.system, self.fixed
        families = system.operator, system.equation.carry, system.coupling
        operator, carry, coupling = (f.matrix(own) for f, own in zip(families, moments))
        choices = [(operator, carry), (system.typical, carry)]
        scalar = fixed.request.coarsening and not system.problem._states[0].ufl_shape
        if self.symmetric and scalar and not system.scenarios.states.controlled:
            steady, (inverse, inverse_square, mixed, square) = operator + -1.0 * carry, moments[3]
            whole, part = operator.diagonal(), steady.diagonal()
            # The share of the steady part's randomness that lies in A, as 1/2 for Crank-Nicolson.
            both = total(steady.comm, [(mixed - whole * part).sum(), (square - part**2).sum()])
            share = float(np.clip(both[0] / both[1], 0.3, 1)) if both[1] > 0 else 1.0
            inertia = _inertia(self.stepping, step)
            wanted = responsive_diagonal(inverse, inverse_square, gamma) - inertia * (whole - part)
            wanted = part + (wanted - part) / (1 - inertia + inertia * share)
            wanted = np.where(system.prescribed, part, np.maximum(wanted, part / 1000))
            change = with_diagonal(steady, wanted) + -1.0 * steady
            choices.insert(0, (operator + share * change, carry + (share - 1) * change))
        for operator, carry in choices[:-1]:
            with contextlib.suppress(SingularMatrixError):
                factors = fixed.inverse(operator, symmetric=self.symmetric).factors
                return Phase(operator, carry, coupling, Recurrence(factors, Carry(carry)))
        factors = fixed.inverse(system.typical, symmetric=self.symmetric).factors
        return Phase(*choices[-1], coupling, Recurrence(factors, Carry(carry)))

    def states(
        self, controls: Array, accuracy: float = 0.0
    ) -> Iterator[tuple[range, Phase, Array]]:
        """For each leg, the states that each of some controls gives."""
        rows, before = self.stepping.by_step(controls).swapaxes(0, 1), None
        for steps in self.legs:
            phase = self.phases[self.labels[steps[0]]]
            forcing = product(phase.coupling, rows[steps.start : steps.stop])
            states = phase.recurrence.within(accuracy).forward(forcing, before)
            yield steps, phase, states
            before = states[-1]

    def observed(self, steps: range, states: Array) -> Array:
        """The guides' Hessians times a leg's states."""
        rows = np.zeros(states.shape)
        for part in self.guides:
            if steps.stop > part.first:
                where, own = part.within(steps)
                rows[where] += part.weights[own, None, None] * product(part.hessian, states[where])
        return rows

    def misfit(self, controls: Array, accuracy: float = 0.0) -> Array:
        """``G* u``, for a vector or for each row."""
        stepping, system = self.stepping, self.system
        if controls.ndim == 1:
            return self.misfit(controls[None], accuracy)[0]
        if len(controls) > (
            most := max(4, _MOST_ENTRIES // (stepping.count * system.states.total))
        ):
            return np.vstack(
                [
                    self.misfit(controls[k : k + most], accuracy)
                    for k in range(0, len(controls), most)
                ]
            )
        pulled, carried = np.empty((len(controls), stepping.count, system.controls.size)), None
        for steps, phase, states in reversed(list(self.states(controls, accuracy))):
            rows = self.observed(steps, states)
            carried = phase.recurrence.within(accuracy).backward(rows, carried)
            pulled[:, steps.start : steps.stop] = product(phase.coupling.T, rows).swapaxes(0, 1)
        return stepping.joined(pulled)


def _phases_of(stepping: Stepping) -> Array:
    labels = np.unique(stepping.runs, return_inverse=True)[1]
    if labels.max() >= _MOST_PHASES:
        widths = np.unique(np.round(3 * np.log(stepping.widths)), return_inverse=True)[1]
        periods = max(1, _MOST_PHASES // (int(widths.max()) + 1))
        labels = periods * widths + np.arange(stepping.count) * periods // stepping.count
    return np.unique(labels, return_inverse=True)[1]


def _inertia(stepping: Stepping, step: int) -> float:
    """The share of the time derivative's diagonal that a control meets if it changes slowly."""
    return min(1.0, _SLOW * stepping.widths[step] / stepping.widths.sum())


def _moments(marches: Marches, control: Drive, steps: list[int]) -> list[Array]:
    """At some steps, the means of each matrix's coefficients and of functions of the diagonals."""
    system, equation = marches.stepping.system, marches.stepping.system.equation
    of_operator, of_carry = system.operator.diagonal_map(), equation.carry.diagonal_map()

    def visit(cohort: Cohort, weight: Array, *sums: Array) -> None:
        path = Path(marches, cohort, control)
        at: Iterator[Any] = ((step, None, None) for step in steps)
        if not path.affine:
            at = ((s.steps[0], s.states.rows[0], s.states.before) for s in path.stages())
        for step, *states in at:
            if step in steps:
                inputs, k = path.inputs(step, *states), steps.index(step)
                rows = [
                    of(inputs) for of in (equation.operators, equation.carries, equation.couplings)
                ]
                whole = multiply_rows(of_operator, rows[0])
                part = whole - multiply_rows(of_carry, rows[1])
                felt = part + _inertia(marches.stepping, step) * (whole - part)
                inverse = np.divide(1, felt, out=np.zeros(felt.shape), where=felt > 0)
                rows.append(np.array([inverse, inverse**2, whole * part, part**2]))
                for summed, own in zip(sums, rows, strict=True):
                    summed[k] += cohort.weights @ np.nan_to_num(own, False, 0, 0, 0)
        weight += cohort.weights.sum()

    sizes = [(f.terms,) for f in (system.operator, equation.carry, system.coupling)]
    shapes = [(len(steps), *size) for size in (*sizes, (4, system.states.size))]
    stride = 1 if system.problem._affine else max(1, marches.count // _LOOKED_AT)
    weight, *sums = marches.sweep(visit, 1, *shapes, some=slice(None, None, stride))
    return [summed / weight for summed in sums]


def _guide(part: Summed, marches: Marches, control: Drive, factor: float = 1.0) -> Summed:
    """A loss with its constant Hessian, or else some samples' at the end, made convex."""
    system, bowl, bends = marches.stepping.system, part.bowl, part.bends

    def visit(cohort: Cohort, summed: Array, weight: Array) -> None:
        path = Path(marches, cohort, control)
        stage = next(path.backwards())
        inputs = path.inputs(stage.steps[-1], states := stage.states.rows[-1])
        inputs = bends.weighted(inputs, cohort.weights, 0 * states)  # type: ignore[union-attr]
        summed += np.nan_to_num(bends.blocks["yy"](inputs).sum(axis=0), False, 0, 0, 0)  # type: ignore[union-attr]
        weight += cohort.weights.sum()

    if part.rest and not part.rest.constant_hessian and bends and "yy" in bends.blocks:
        summed, weight = marches.sweep(visit, bends.blocks["yy"].size, 1, some=slice(1))
        bowl = Bowl(bends.families["yy"].matrix(summed / weight))
    bowl = bowl if factor == 1 else Bowl(float(factor) * bowl.hessian)
    if anywhere(system.ranks.world, not bowl.convex):
        bowl = Bowl(Matrix.from_diagonal(abs(bowl.hessian.local).sum(axis=1), system.ranks.space))
    guide = copy.copy(part)
    guide.hessian = bowl.hessian
    return guide
