"""A steady PDE that is not affine. At each control it is the affine one of its linearisation."""

import contextlib
from collections.abc import Callable, Sequence
from functools import cached_property, partial
from operator import attrgetter
from typing import Any

from mpi4py import MPI

import numpy as np

from ..errors import ConvergenceError, UndefinedError
from ..optimisers.seam import Multipliers, Point
from ..preconditioner.deflation import representatives
from ..runtime.parallel import Array, anywhere, total
from ..statement import forms
from ..statement.risk import is_mean
from ..sweeps.expansion import Expansion
from ..sweeps.groups import Group, Rows, Tally
from ..sweeps.linearisation import Linearisation
from ..sweeps.newton import StateSolver
from ..sweeps.response import changes_of
from ..sweeps.samples import FEWEST_IN_A_HESSIAN, Samples
from ..sweeps.sketches import Sketches
from .hessian import ReducedHessian
from .point import Sums
from .steady import Steady, SteadyPoint

_STATES = attrgetter("source")
_FEWEST_IN_A_START = 32
_GUESS = 1e-4  # the accuracy of a predicted change
_LEAP = 0.1  # a trial that moves the control by more may be refused


class Nonlinear(Steady):
    """``F_i(y_i, u) = 0`` as a `ReducedProblem`.

    Args:
        steady: The arguments of `Steady`.
        solve: Newton's method for the states.
        memory: The bytes on each rank for the states of a point and a trial.
    """

    def __init__(self, *steady: Any, solve: StateSolver, memory: int) -> None:
        super().__init__(*steady)
        self._solve, self._memory, self._sketches = solve, memory, None
        self._kept, origin = self.samples.indices, solve.system.scenarios.start[0]
        size = self.samples.ranks.world.allreduce(len(origin), MPI.MAX)
        if 16 * size * len(self._kept) > memory:
            self._sketches = Sketches(self._kept[: memory // (2 * size)], origin)
            self._kept = self._kept[:0]

    @cached_property
    def has_poles(self) -> bool:
        """Whether the equation is affine in the state, which blows up where it is singular.

        What lies beyond such a control is another problem, so no step may pass it.
        """
        return forms.degree(self.system.problem.residual, self.system.problem._states) <= 1

    def at(self, control: Array, near: Point | None = None) -> SteadyPoint:
        """See `ReducedProblem`. The states start from those of the point nearby, moved on."""
        system, samples = self.samples.system, self.samples
        start = near.sums.mean if isinstance(near, _NonlinearPoint) else None
        if near is None and self._sketches is not None:
            self._sketches.forget()
        if isinstance(near, _NonlinearPoint) and near.states.before is not None:
            near.states.before.forget()  # a preconditioner may still refer to that point
        states = Linearisation(self._solve, control, self._kept, self._sketches, start)
        if isinstance(near, _NonlinearPoint):
            states.before, near.states.before = near.states, None
            states.leap = self.controls.relative_error(control - near.control, control) > _LEAP
            states.guesses[:] = near.states.guesses
            changes = changes_of(near.samples.within(_GUESS), control - near.control)
            for group in near.samples.kept_groups() if len(self._kept) else ():
                states.guesses[group.rows] += changes(group)
        samples = samples.on(system.having(load=states.load))
        point = _NonlinearPoint(self, samples, control, _STATES, near)
        point.states = states
        point.stays_definite = isinstance(near, _NonlinearPoint) and near.definite
        if self._memory and not self.gamma and is_mean(system.problem.risk):
            point.eager = anywhere(system.ranks.world, samples.kept < len(samples.indices))
        return point

    def coarse(self) -> "Nonlinear | None":
        """See `ReducedProblem`."""
        if self.samples.count < 6 * _FEWEST_IN_A_START:
            return None
        return self._fewer(max(_FEWEST_IN_A_START, self.samples.count // 16), self._memory)

    @cached_property
    def stand_in(self) -> "Nonlinear | None":
        """Where few factors fit in memory, the problem of as many samples as do."""
        schedule, ranks = self.samples.schedule, self.samples.ranks
        if anywhere(ranks.world, not schedule.thinned):
            return None
        fitting = int(0.95 * ranks.world.allreduce(schedule.spare_samples, MPI.MIN))
        return self._fewer(max(FEWEST_IN_A_HESSIAN, fitting * ranks.samples.size), 0)

    def _fewer(self, count: int, memory: int) -> "Nonlinear":
        chosen, shares = representatives(self.weights, count)
        weights = np.bincount(chosen, shares, len(self.weights))
        samples = self.samples.on(self.samples.system.having(weights=weights)).subset(chosen)
        steady = (samples, self.fixed, self.beta, self.gamma)
        return Nonlinear(*steady, solve=self._solve, memory=memory)

    def release(self) -> None:
        """See `ReducedProblem`."""
        super().release()
        if self.samples.count < len(self.weights):
            self.samples.release()
        if few := vars(self).pop("stand_in", None):
            few.release()

    def single(self, point: SteadyPoint) -> Any:
        """See `Steady`."""
        solve = StateSolver(self.samples.system, self.samples.backend, Tally())  # type: ignore[arg-type]
        return partial(_alone, self.samples.single(), solve, point.control, point.sums)


class _NonlinearPoint(SteadyPoint):
    states: Linearisation
    definite = False  # whether the operators are, as far as their factors show
    stays_definite = False

    def _sums(self) -> Sums:
        sums, groups = super()._sums(), self.samples.kept_groups()
        if self.problem.has_poles:
            negative = [group.factors.has_negative_pivot() for group in groups]
            self.definite = not anywhere(self.samples.ranks.world, negative)
        if self.stays_definite and not self.definite:
            raise UndefinedError(
                "The operator is singular on the way there, as if a coefficient changed its sign "
                "or a cell turned over. Add bounds, or a cost that keeps the control from that."
            )
        return sums

    def hessian(self, terms: Sequence[Multipliers] = (), exact: bool = True) -> ReducedHessian:
        if exact or terms or (few := self.problem.stand_in) is None:
            return super().hessian(terms, exact)
        samples = few.samples.on(few.samples.system.having(load=self.states.load))
        return SteadyPoint(few, samples, self.control, _STATES, self).hessian()


def _alone(
    single: Callable[[int], Samples], solve: StateSolver, control: Array, sums: Any, index: int
) -> tuple[Samples, Rows]:
    """Find a state again. If the equation has several, its loss tells which it was."""
    alone, system = single(index), solve.system

    def add_loss(group: Group, loss: Array) -> None:
        if system.rest is None:
            loss += system.loss(group.source[0])
        else:
            inputs = Expansion(system, _STATES, control).inputs(group)
            loss += total(system.ranks.space, system.rest.values(inputs)[0, 0])

    for start in (sums.mean, None):
        states = Linearisation(solve, control, np.array([index]), None, start)
        samples = alone.on(system.having(load=states.load))
        with contextlib.suppress(UndefinedError):
            (loss,) = samples.sweep(add_loss, 1)
            if np.isclose(loss[0], sums.losses[index], 1e-6, 1e-9 * abs(sums.losses).max()):
                return samples, _STATES
    raise ConvergenceError(
        f"The state of sample {index} was not found again, from the mean state or from the "
        "starting values. Its equation may have several solutions; start nearer to the one that "
        "you want."
    )
