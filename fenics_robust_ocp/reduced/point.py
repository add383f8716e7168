"""What steady problems and those in time share behind the seam."""

from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ..discretization.limits import Functional, Split, Walls
from ..discretization.system import System
from ..optimisers.controls import Controls
from ..optimisers.seam import Multipliers, Quantity
from ..runtime.parallel import Array
from ..statement import forms
from ..statement.risk import Curvature, CVaR, Entropic, Mean, is_mean
from ..sweeps.fixed import FixedMatrices
from .contacts import Gauge, Scan
from .hessian import Misfit, ReducedHessian
from .lagrangian import Lagrangian, Summand
from .of_control import OfControl
from .packing import Packing
from .preconditioners import Preconditioners


class Sums(NamedTuple):
    """What one sweep adds up.

    Attributes:
        losses: One for each sample of the ensemble.
        mean: The mean state.
        variance: That of the state's point values.
        spread: ``E |y - E y|_O^2``.
        energies: For each sample, about ``|y - E y|_O^2``.
    """

    losses: Array
    mean: Array
    variance: Array
    spread: float
    energies: Array


class Reduced:
    """The part of a `ReducedProblem` that does not depend on the kind of PDE.

    Attributes:
        widths: The length of each step; a steady problem has one of length one.
        losses: The loss, and in time the final loss.
    """

    widths: Array
    losses: list[Split]

    def __init__(
        self, system: System, fixed: FixedMatrices, weights: Array, beta: float, gamma: float
    ) -> None:
        self.system, self.fixed, self.weights = system, fixed, weights
        self.beta, self.gamma, self.quadratic = beta, gamma, system.problem._quadratic
        self.packing, self.packing_alone = Packing(gamma), Packing(0.0)
        self.preconditioners = Preconditioners(fixed)

    def controls_of(self, fixed: FixedMatrices) -> Controls:
        """The space of the control, in the norm of some fixed matrices."""
        return fixed.controls

    def by_step(self, control: Array) -> Array:
        """A control with a row for each step."""
        return control[..., None, :]

    def joined(self, rows: Array) -> Array:
        """The transpose of that."""
        return rows[..., 0, :]

    @cached_property
    def controls(self) -> Controls:
        """See `ReducedProblem`."""
        return self.controls_of(self.fixed)

    @cached_property
    def quantities(self) -> list[Quantity]:
        """See `ReducedProblem`."""
        problem = self.system.problem
        affine = not any(own.curved or own.bends for own in self.losses)
        found = [Quantity(0, "loss", problem.risk, self.weights, -np.inf, np.inf, affine=affine)]
        for number, limit in enumerate(self.system.limits, 1):
            given: Any = limit.constraint
            affine = (problem._affine or limit.certain) and not limit.split.curved
            own = Quantity(number, repr(given), Mean(), self.weights, -np.inf, 0.0, limit.size)
            if isinstance(limit, Walls):
                risk = None if given.level is None else CVaR(given.level)
                own = own._replace(risk=risk, width=self.gauge(number).width, fixed=limit.beyond)
            else:
                affine, (lower, upper) = affine and not limit.split.bends, limit.bounds
                own = own._replace(risk=Mean() if limit.certain else given.risk)
                own = own._replace(lower=lower, upper=upper)
            found.append(own._replace(affine=affine))
        return found

    def gauge(self, number: int) -> Gauge:
        """That of a bound on the state."""
        return Gauge(self.system.limits[number - 1], self.system)

    @cached_property
    def convex(self) -> bool:
        """See `ReducedProblem`."""
        splits = [self.losses, *([limit.split] for limit in self.system.limits)]
        for number, (own, parts) in enumerate(zip(self.quantities, splits, strict=True)):
            plain = own.risk is not None and is_mean(own.risk)
            rising = plain or own.risk is None or isinstance(own.risk, CVaR | Entropic)
            rising &= self.weights.min() >= 0
            if not (self.quadratic and rising) or (own.lower > -np.inf and not own.affine & plain):
                return False
            if number and self.system.limits[number - 1].certain and not own.affine:
                parts = [Split(OfControl(self, parts[0], self._given).bowl())]
            if not all(part.bends is None and part.bowl.convex for part in parts):
                return False
        return True

    @cached_property
    def has_misfit(self) -> bool:
        """Whether the loss's Hessian in the control is like ``S' O S``, for the states' response S.

        That of a linear loss may be too, if the control is a source. But a design whose density is
        filtered has bounds and a nonlinear equation, and there no surrogate repays its factors.
        """
        problem = self.system.problem
        if any(own.curved for own in self.losses):
            return True
        bent = any(own.bends and {*own.bends.blocks} - {"uu"} for own in self.losses)
        coupling = forms.derivative(problem.residual, [problem.control])
        source = not (self.controls.constrained or forms.degree(coupling, problem._states))
        return bent and not problem.time and (problem._affine or source)

    @cached_property
    def _given(self) -> Array:
        control = self.system.scenarios.start[1]
        control = np.nan_to_num(control) if self.quadratic else control
        return np.resize(control, self.controls.cost.rows)

    @property
    def start(self) -> Array:
        """See `ReducedProblem`. The user's values count unless the minimum is unique."""
        plain = self.quadratic and not (self.controls.constrained or self.system.limits)
        return self._given * (not (self.beta and (plain or self.convex)))

    def release(self) -> None:
        """See `ReducedProblem`."""
        self.packing.release()
        self.packing_alone.release()


class ReducedPoint:
    """The part of a `Point` that does not depend on the kind of PDE."""

    def __init__(self, problem: Reduced, control: Array) -> None:
        self.problem: Any = problem
        self.control, self._system = control, problem.system
        self._values: dict[int, tuple[Array, float]] = {}
        self._certain: dict[int, OfControl] = {}

    @cached_property
    def sums(self) -> Sums:
        """The losses and the states' statistics."""
        return self._sums()

    @property
    def losses(self) -> Array:
        """The loss of each sample, on every rank."""
        return self.sums.losses

    def _sums(self) -> Sums:
        raise NotImplementedError

    def _losses_of(self, number: int) -> Array:
        """Each sample's value of a constraint's functional."""
        raise NotImplementedError

    def scan(self, visit: Scan, among: Array | None, direction: Array | None) -> None:
        """Show the states or their changes along a direction, at least of the marked samples."""
        raise NotImplementedError

    def _rows(self, number: int, owners: Array, loads: Callable[..., Array] | None) -> Array:
        """The gradients of some samples' functionals, or else of the `Gauge.loads` on them."""
        raise NotImplementedError

    def _derivative(self, summand: Summand) -> Array:
        raise NotImplementedError

    def _gradient(self, lagrangian: Lagrangian) -> Array:
        """That of the cost, the variance and what depends on the samples."""
        raise NotImplementedError

    def _misfit(self, lagrangian: Lagrangian, exact: bool) -> Misfit:
        raise NotImplementedError

    def _limit(self, number: int) -> Functional | Walls | None:
        return self._system.limits[number - 1] if number else None

    def _of_control(self, number: int) -> OfControl | None:
        """A constraint, if it needs no states."""
        if (limit := self._limit(number)) and limit.certain and number not in self._certain:
            self._certain[number] = OfControl(self.problem, limit.split, self.control)
        return self._certain.get(number)

    def values(self, number: int) -> tuple[Array, float]:
        """See `Point`."""
        if number not in self._values:
            weights, values = self.problem.weights, self.losses
            if isinstance(self._limit(number), Walls):
                self._values[number] = self.problem.gauge(number).peaks(self)
                return self._values[number]
            if (certain := self._of_control(number)) is not None:
                values = np.full(len(weights), certain.value())
            elif number:
                values = self._losses_of(number)
            self._values[number] = values, float(abs(weights) @ abs(values))
        return self._values[number]

    def entries(self, number: int, keys: Array, floors: Array | None = None) -> tuple[Array, Array]:
        """See `Point`. Only bounds on the state are asked."""
        return self.problem.gauge(number).read(self, keys, floors, None)

    def rates(self, number: int, keys: Array, direction: Array) -> Array:
        """Likewise."""
        return self.problem.gauge(number).read(self, keys, None, direction)[1]

    def rows(self, number: int, keys: Array) -> Array:
        """See `Point`."""
        if not len(keys):
            return np.zeros((0, len(self.control)))
        if not isinstance(self._limit(number), Walls):
            return self._rows(number, keys, None)
        gauge = self.problem.gauge(number)
        return self._rows(number, keys // gauge.width, gauge.loads(keys))

    def _summand(self, term: Multipliers) -> Summand:
        number, slopes = term.number, np.zeros(len(self.problem.weights))
        curvature, limit = term.curvature or Curvature(np.zeros(0)), self._limit(number)
        if isinstance(limit, Walls):
            gauge = self.problem.gauge(number)
            slopes[term.keys // gauge.width] = 1
            return Summand(number, gauge.split(term.keys, term.values), slopes, curvature)
        slopes[term.keys] = term.values
        return Summand(number, limit.split if limit else None, slopes, curvature)

    def of_risk(self) -> list[Multipliers]:
        """The terms with which the Lagrangian has the objective's derivatives."""
        risk, weights = self._system.problem.risk, self.problem.weights
        if is_mean(risk):  # which needs no losses
            return []
        return [Multipliers(0, np.arange(len(weights)), *risk._expansion(self.losses, weights))]

    def lagrangian(self, terms: Sequence[Multipliers]) -> Lagrangian:
        """Some terms, sorted by what their derivatives take."""
        found = Lagrangian(None, Curvature(np.zeros(0)), [], [])
        for term in terms:
            if (certain := self._of_control(term.number)) is not None:
                found.certain.append((float(term.values.sum()), certain))
            elif (own := self._summand(term)).number:
                found.others.append(own)
            else:
                found = found._replace(slopes=own.slopes, curvature=own.curvature)
        return found

    def derivative(self, term: Multipliers) -> Array:
        """See `Point`."""
        if (certain := self._of_control(term.number)) is not None:
            return term.values.sum() * certain.gradient
        return self._derivative(self._summand(term))

    def gradient(self, terms: Sequence[Multipliers] = ()) -> Array:
        """See `Point`."""
        lagrangian = self.lagrangian(terms)
        self._latest = terms, lagrangian
        gradient = self._gradient(lagrangian)
        for factor, certain in lagrangian.certain:
            gradient += factor * certain.gradient
        return gradient

    def hessian(self, terms: Sequence[Multipliers] = (), exact: bool = True) -> ReducedHessian:
        """See `Point`. The gradient's adjoints serve again if it was given the very same terms."""
        known, lagrangian = vars(self).get("_latest", (None, None))
        lagrangian = lagrangian if known is terms else self.lagrangian(terms)
        return ReducedHessian(self, lagrangian, self._misfit(lagrangian, exact))


def rounds(owners: Array, indices: Array, first: int | None) -> Iterator[tuple[Array, Array]]:
    """Share out rows with some rising ``owners`` among the samples of a group, one at a time each.

    Each round gives the places in the group, and the rows. If the group is a run of the owners
    themselves, it starts at the row ``first``.
    """
    if first is not None:
        yield np.arange(len(indices)), first + np.arange(len(indices))
        return
    starts, ends = np.searchsorted(owners, indices), np.searchsorted(owners, indices, "right")
    for turn in range((ends - starts).max()):
        places = np.flatnonzero(starts + turn < ends)
        yield places, starts[places] + turn
