"""A problem with its states eliminated, as the optimiser sees it."""

from dataclasses import replace
from functools import cached_property
from typing import Any

from mpi4py import MPI

import numpy as np

from ..discretization.limits import StateLimit
from ..optimisers.controls import Controls
from ..optimisers.seam import Quantity
from ..preconditioner.deflation import representatives
from ..runtime.parallel import Array, anywhere
from ..statement import forms
from ..statement.risk import CVaR, Entropic, EVaR, Mean, Piecewise, is_mean
from ..sweeps.fixed import FixedMatrices
from ..sweeps.forward import forward
from ..sweeps.guesses import Guesses, Sketches
from ..sweeps.samples import FEWEST_IN_A_HESSIAN, Samples, has_guesses
from ..sweeps.visit import Control, Visit
from .contacts import Contacts
from .of_control import OfControl
from .packing import Packing
from .point import ReducedPoint
from .preconditioners import Preconditioners
from .units import norm_weights

_FEWEST_IN_A_START, _FEWEST_IN_TIME, _FEWEST_IN_A_DESIGN = 32, 16, 4
_OF_A_FEW = 1e-3  # the accuracy of the solves in a Hessian that so few samples make rough anyway
_GUESS = 1e-4  # the accuracy of a predicted change
_MOVE_LIMIT = 0.1  # of the distance between the bounds
_LEAP = 0.1  # a trial that moves the control by more may be refused


class Reduced:
    """The `ReducedProblem` of any PDE.

    Args:
        samples: The samples.
        fixed: The solvers of their system's fixed matrices.
        beta: The weight of the cost.
        gamma: The weight of the variance.
        memory: The bytes on each rank for the `Guesses` of a point and a trial.
    """

    accuracy = 0.0  # that suffices for any product with the Hessian

    def __init__(
        self, samples: Samples, fixed: FixedMatrices, beta: float, gamma: float, memory: int = 0
    ) -> None:
        self.samples, self.system, self.weights = samples, samples.system, samples.weights
        self.fixed, self.beta, self.gamma, self.memory = fixed, beta, gamma, memory
        self.quadratic = self.system.problem._quadratic
        self.packing, self.packing_alone = Packing(samples, gamma), Packing(samples, 0.0)
        self.preconditioners = Preconditioners(fixed)
        self._kept, self._sketches = samples.indices, None
        if has_guesses(self.system):
            size = samples.ranks.world.allreduce(self.system.states.size, MPI.MAX)
            if 16 * size * len(self._kept) > memory:
                origin = self.system.scenarios.start[0]
                self._sketches = Sketches(self._kept[: memory // (2 * size)], origin)
                self._kept = self._kept[:0]

    @cached_property
    def norm_weights(self) -> Array | None:
        """If there are several controls, that of each in the norm."""
        several = len(self.system.controls.spaces) > 1
        return norm_weights(self.samples, self.fixed, self._given) if several else None

    @cached_property
    def controls(self) -> Controls:
        """See `ReducedProblem`."""
        plain = self.fixed.controls
        if (weights := self.norm_weights) is None:
            return plain
        weighted = self.fixed.with_norm(
            self.fixed.weighted(self.system.cost.hessian, weights), None
        )
        return replace(weighted.controls, cost=plain.cost, modulus=min(1, 1 / weights.max()))

    def at(self, control: Array, near: Any = None) -> ReducedPoint:
        """See `ReducedProblem`."""
        guesses = self._guesses(control, near) if has_guesses(self.system) else None
        return ReducedPoint(self, Control(self.system, control, guesses=guesses), near)

    def _guesses(self, control: Array, near: ReducedPoint | None) -> Guesses:
        """The user's values, or else the states nearby, moved along their tangents."""
        if near is None:
            if self._sketches is not None:
                self._sketches.forget()
            return Guesses(control, self._kept, self.system.scenarios.start[0], self._sketches)
        step, stages = control - near.control, self.samples.solvers.stages
        # A leap matters to sketches alone, and measuring it takes the factors of the norm.
        sketched = anywhere(self.samples.ranks.world, self._sketches is not None)
        leap = sketched and self.controls.relative_error(step, control) > _LEAP
        guesses = near.samples.control.guesses.following(
            control, near.sums.mean[0], self._kept, leap
        )
        change = Control(self.system, step, "passing")
        newton = [own.stage.operator for own in stages if not own.stage.linear]

        def predict(visit: Visit) -> None:
            if all(visit.store(own).count("matrices", own.key, visit.owner(own)) for own in newton):
                guesses.rows[visit.batch.rows] += next(forward(visit, change)).changes.rows[0]

        if newton and not sketched:
            near.samples.within(_GUESS).sweep(predict)
        return guesses

    def coarse(self) -> "Reduced | None":
        """See `ReducedProblem`. With factors that serve every control, there is little to gain."""
        fewest = _FEWEST_IN_TIME if self.system.problem.time else _FEWEST_IN_A_START
        if self.system.problem._affine or self.samples.count < 6 * fewest:
            return None
        return self._fewer(max(fewest, self.samples.count // 16), self.memory)

    @cached_property
    def stand_in(self) -> "Reduced | None":
        """A problem of fewer samples, whose Hessian will do far from the minimum.

        Where few factors fit in memory, it has as many as do. The steps of a design are held by the
        trust region, so there a rough Hessian is as good as the true one (Byrd, Chin, Neveitt and
        Nocedal's subsampled Newton method).
        """
        plan, ranks, count = self.samples.plan, self.samples.ranks, self.samples.count
        if anywhere(ranks.world, not plan.thinned):
            worth = (
                self._is_design and count == len(self.weights) and count >= 2 * _FEWEST_IN_A_DESIGN
            )
            if not worth:
                return None
            fewer = max(_FEWEST_IN_A_DESIGN, count // 8)
            if (backend := self.samples.backend).name == "multigrid":  # any batch takes all lanes
                fewer = max(fewer, backend.lanes * ranks.samples.size)
            (few := self._fewer(fewer, 0)).accuracy = _OF_A_FEW
            return few
        fitting = int(0.95 * ranks.world.allreduce(plan.spare_samples, MPI.MIN))
        return self._fewer(max(FEWEST_IN_A_HESSIAN, fitting * ranks.samples.size), 0)

    def _fewer(self, count: int, memory: int) -> "Reduced":
        samples = self.samples
        if count < samples.count:
            samples = samples.subset(*representatives(self.weights, count))
        few = Reduced(samples, self.fixed, self.beta, self.gamma, memory)
        few.norm_weights, few.controls = self.norm_weights, self.controls
        return few

    @cached_property
    def quantities(self) -> list[Quantity]:
        """See `ReducedProblem`."""
        system, problem = self.system, self.system.problem
        affine = not system.second and self._is_linear(0)
        found = [Quantity(0, "loss", problem.risk, self.weights, -np.inf, np.inf, affine=affine)]
        for number, limit in enumerate(system.limits, 1):
            given, affine = limit.constraint, problem._affine or limit.certain
            own = Quantity(number, repr(given), Mean(), self.weights, -np.inf, 0.0, limit.size)
            if isinstance(limit, StateLimit):
                risk = None if given.level is None else CVaR(given.level)
                own = own._replace(risk=risk, width=self.contacts(number).width, fixed=limit.beyond)
            else:
                own = own._replace(risk=Mean() if limit.certain else given.risk)
                own = own._replace(lower=limit.bounds[0], upper=limit.bounds[1])
            found.append(own._replace(affine=affine and self._is_linear(number)))
        return found

    def _is_linear(self, number: int) -> bool:
        """Whether a quantity is, in the state and the control."""
        curved = (own.curved or own.second for own in self.system.functionals(number))
        return not (self.system.outers[number] or any(curved))

    def contacts(self, number: int) -> Contacts:
        """Those of a bound on the state."""
        return Contacts(self.system.limits[number - 1], self.system)

    @cached_property
    def convex(self) -> bool:
        """See `ReducedProblem`."""
        for number, own in enumerate(self.quantities):
            plain = own.risk is not None and is_mean(own.risk)
            rising = plain or own.risk is None or isinstance(own.risk, Piecewise | Entropic | EVaR)
            rising &= bool(self.weights.min() >= 0)
            if not (self.quadratic and rising) or (own.lower > -np.inf and not own.affine & plain):
                return False
            functionals = self.system.functionals(number)
            if number and self.system.limits[number - 1].certain and not own.affine:
                of_control = OfControl(self.system, functionals[0], self._given)
                if of_control.joins_steps or not of_control.quadratic().convex:
                    return False
            elif any(part.second or not part.quadratic.convex for part in functionals):
                return False
        return True

    @property
    def _is_design(self) -> bool:
        return has_guesses(self.system) and not self.has_misfit

    @cached_property
    def move_limit(self) -> float:
        """See `ReducedProblem`. It is the usual one of structural optimisation, in the mean square.

        Longer steps lower the objective too, but freeze a layout at its bounds before its members
        have found their places. They end in a worse local minimum, and no sooner.
        """
        widths = self.system.upper - self.system.lower
        if not self._is_design or anywhere(self.system.ranks.world, ~np.isfinite(widths)):
            return np.inf
        return _MOVE_LIMIT * self.controls.norm(widths) or np.inf

    @cached_property
    def has_misfit(self) -> bool:
        """Whether the loss's Hessian in the control is like ``S' O S``, for the states' response S.

        That of a linear loss may be too, if the control is a source. For a design, no surrogate
        repays its factors.
        """
        system, problem = self.system, self.system.problem
        if any(own.curved for own in system.losses):
            return not system.is_design(self.beta)
        pairs = [pair for own in system.losses if not own.steps.start for pair in own.second]
        pairs += system.second.blocks if system.second else ()
        coupling = forms.derivative(problem.residual, problem._controls)
        source = not (self.controls.constrained or forms.degree(coupling, problem._states))
        in_state = any(variable.kind == "y" for pair in pairs for variable in pair)
        return in_state and not problem.time and (problem._affine or source)

    @cached_property
    def _given(self) -> Array:
        control = self.system.scenarios.start[1]
        control = np.nan_to_num(control) if self.quadratic else control
        return np.resize(control, len(self.system.lower))

    @property
    def start(self) -> Array:
        """See `ReducedProblem`. The user's values count unless the minimum is unique."""
        plain = self.quadratic and not (self.controls.constrained or self.system.limits)
        return self._given * (not (self.beta and (plain or self.convex)))

    def release(self) -> None:
        """See `ReducedProblem`."""
        self.packing.release()
        self.packing_alone.release()
        if self.samples.count < len(self.weights):
            self.samples.release()
        if few := vars(self).pop("stand_in", None):
            few.release()
