"""The discrete problem: the steps, their equation, the losses, the constraints and the cost."""

import copy
from functools import cached_property
from typing import Any

import numpy as np

from ..errors import ProblemError
from ..runtime.parallel import Array, anywhere, together
from ..spaces.series import Series
from ..spaces.views import sharing, storage_of
from ..statement import forms
from ..statement.integrals import Outer
from ..statement.problem import Problem
from ..statement.shapes import turned_over
from ..uncertainty.ensemble import Ensemble
from .assembly import Assembler
from .equation import Equation
from .functional import Functional
from .limits import limits_of
from .lumping import lumped_mass
from .point_values import PointValues
from .quadratic import Quadratic, QuadraticForm
from .scenarios import Scenarios
from .second_derivatives import OfEquation
from .terms import Term
from .unknowns import Unknowns

# With fewer samples on each rank, the terms may have taken routes that are slow for many.
_FEWEST_FOR_SHORTCUTS = 32


class System:
    """A problem as matrices and vectors on its unknowns. Construction is collective.

    Steps are counted from zero. A steady problem has one, of width one. A *control* is a vector
    that holds a row of unknowns for each step, or one for all.

    In time, all but a new loss or new bounds keep the data of an ``earlier`` system.

    Attributes:
        scenarios: The inputs of the forms.
        steps: Their number.
        widths: The dt_n.
        spans: The weight of each row of a control in the cost: the time for which it holds.
        states: The state's unknowns.
        point_values: Their values at points.
        controls: The unknowns of one row of a control.
        lower: The lower bound of a control.
        upper: The upper bound.
        equation: That of a step.
        second: Its second derivatives, if it has any and `differentiate` has been called.
        losses: The loss and the final loss, as far as there are any; or else their integrals.
        outers: For the losses and for each constraint, any function of their integrals.
        loss: The part of the former whose Hessian O in the state is constant.
        turned_over: If a form is `moved`, a functional that is positive where a cell is.
        limits: The constraints.
        summed_cost: The cost.
        cost: That of one row; its Hessian is R.
    """

    def __init__(self, problem: Problem, earlier: "System | None" = None) -> None:
        timeline = None if earlier is None else earlier.scenarios.timeline
        self._take(scenarios := Scenarios(problem, timeline))
        self.states, self.steps = scenarios.states.unknowns, problem._steps
        self.widths = self.spans = np.ones(1) if problem.time is None else problem.time._widths
        if problem._one_control:
            self.spans = np.ones(1) if problem._switches else self.widths.sum(keepdims=True)
        with together(self.ranks.world):
            self._require_steady_norm()
            self._set_bounds(as_recorded=True)
        self._assemble()

    def _take(self, scenarios: Scenarios) -> None:
        self.scenarios, self.problem = scenarios, scenarios.problem
        self.ranks, self.ensemble = self.problem._ranks, self.problem.ensemble
        self.weights, self.count = self.ensemble.weights, len(self.ensemble)

    def _assemble(self) -> None:
        problem, scenarios, self._planned = self.problem, self.scenarios, self.count
        with together(self.ranks.world):
            terms = (self.controls, scenarios.controls.cost_hessian, scenarios.inputs)
            self.cost: Quadratic = QuadraticForm("cost", problem.cost, problem._controls, *terms)
            self.cost.require_convex("cost")
            weights = self.spans if problem._switches else self.widths
            self.summed_cost = Functional(scenarios, "cost", self.cost, weights)
        self.equation = Equation(scenarios)
        self.second: OfEquation | None = None
        with together(self.ranks.world):
            self._set_losses(None)
            self.limits = limits_of(scenarios, self.widths)
            self.point_values = PointValues(self.states)

    def _set_losses(self, before: Quadratic | None) -> None:
        problem, scenarios = self.problem, self.scenarios
        outer, last = problem._loss_outer, problem._final_outer
        self.losses = Functional.all_of(scenarios, "loss", problem.loss, outer, self.widths)
        self.loss = self.losses[0].quadratic
        if before is not None and self.loss.is_like(before):
            self.loss.least = before.least
        if (final := problem.final_loss) is not None:
            self.losses += Functional.all_of(
                scenarios, "loss", final, last, np.ones(1), self.steps - 1
            )
            if problem.loss.empty():
                self.losses, outer = self.losses[1:], last
            elif outer or last:
                outer = (outer or Outer.identity(problem.loss)) + (last or Outer.identity(final))
        self.outers = [outer, *problem._constraint_outers]
        guards = [turned_over(*own) for own in problem._displacements]
        guard = Assembler(guards, (), scenarios.inputs, scenarios.comm)
        self.turned_over = scenarios.in_lanes("moved cells", guard) if guards else None
        bounded = problem.constraints or any(b is not None for p in problem._bound_pairs for b in p)
        for own in self.losses if problem._quadratic and not bounded else ():
            own.quadratic.require_convex("loss")

    def _require_steady_norm(self) -> None:
        problem, scenarios = self.problem, self.scenarios
        if scenarios.moving and scenarios.varies(
            forms.hessian(problem.cost, problem._controls), scenarios.moving
        ):
            raise ProblemError(
                "The cost's quadratic term changes in time. It is summed with dt already; put "
                "any other weight that changes into the loss."
            )
        if scenarios.moves(storage_of(bc.g) for bc in problem.control_bcs):
            raise ProblemError("The values in control_bcs change in time. Use bounds for that.")

    def _set_bounds(self, as_recorded: bool) -> None:
        problem, scenarios = self.problem, self.scenarios
        things = sharing(scenarios.inputs.things, *problem._control_bounds) if as_recorded else []
        sides = np.array([problem._bound_values() for _ in scenarios.each_step(things)])
        self.controls = scenarios.controls.within(*sides[0])
        lower, upper = sides[..., self.controls.dofs].swapaxes(0, 1)
        if len(self.spans) < len(lower):
            lower, upper = lower.max(axis=0), upper.min(axis=0)
        if anywhere(self.ranks.space, ~(lower <= upper)):
            raise ProblemError("At some time the bounds are NaN, or leave no room for a control.")
        self._bounded = anywhere(self.ranks.space, np.isfinite(lower) | np.isfinite(upper))
        size = len(self.spans) * self.controls.size
        self.lower, self.upper = (
            np.broadcast_to(bound.flat[0], size)  # which takes no memory
            if bound.size and bound.min() == bound.max()
            else np.resize(bound, size)
            for bound in (lower, upper)
        )

    @property
    def constrained(self) -> bool:
        """Whether there are finite bounds or sparsity."""
        return self._bounded or bool(self.problem.sparsity)

    def is_design(self, beta: float) -> bool:
        """Whether it lays out a bounded material: in an energy, or through a filter at no cost.

        The Hessian then comes from the equation, and is far from any misfit's ``S' O S``.
        """
        if self.problem.time or self.problem._affine or not self.constrained:
            return False
        first, *later = (own.operator for own in self.equation.stages)
        filtered = not first.varies and any(own.varies for own in later)
        quantities = map(self.functionals, range(1 + len(self.limits)))
        return (filtered and not beta) or any(f.like_energy for own in quantities for f in own)

    def varied(self, problem: Problem, new_bounds: bool) -> "System":
        """The system of a problem with the same equation and cost. A new loss is read now."""
        other = self.having(problem=problem)
        with together(self.ranks.world):
            if problem.loss is not self.problem.loss:
                other.scenarios = self.scenarios.with_loss_of(problem)
                other._set_losses(self.loss)
                for position, own in enumerate(other.losses):
                    own.differentiate((0, position))
            if new_bounds:
                other._set_bounds(as_recorded=False)
        return other

    def resampled(self, ensemble: Ensemble) -> "System":
        """The same for other samples of the same things, from the same snapshot. Collective."""
        other, problem = copy.copy(self), copy.copy(self.problem)
        problem.ensemble = ensemble
        other._take(self.scenarios.with_samples_of(problem))
        if self._planned < _FEWEST_FOR_SHORTCUTS * self.ranks.samples.size <= other.count:
            other._assemble()
            other.differentiate()
        return other

    def having(self, **changes: Any) -> "System":
        """The same with other attributes, such as the `loss` that a preconditioner sees."""
        other = copy.copy(self)
        vars(other).update(changes)
        return other

    def require_variance(self, gamma: float) -> None:
        """Refuse a weight of the variance if there is no norm to measure it in."""
        plain = (own.constant_hessian and own.quadratic.convex for own in self.losses)
        if gamma and (self.outers[0] or not all(plain)):
            raise ProblemError(
                "gamma > 0 measures the state's variance by the Hessian of the loss, which must "
                "be one form, convex, and the same for all states, samples and times. Use gamma=0, "
                "and risk=MeanVariance(weight) for the variance of the loss."
            )

    def functionals(self, number: int) -> list[Functional]:
        """Those of a quantity: the losses for 0, and then each constraint's."""
        return self.limits[number - 1].functionals if number else self.losses

    def differentiate(self) -> None:
        """Compile what gradients and Hessians need beside the equation. Collective."""
        with together(self.ranks.world):
            for number in range(1 + len(self.limits)):
                for position, functional in enumerate(self.functionals(number)):
                    functional.differentiate((number, position))
            if not self.problem._affine:
                second = OfEquation(self.scenarios, self.equation.sign)
                self.second = second if second.blocks else None

    @property
    def terms(self) -> list[Term]:
        """Those that sweeps assemble beside the equation's matrices."""
        found = [*self.second.blocks.values()] if self.second else []
        if self.problem._affine:
            found.append(self.equation.source)
        for own in (*self.losses, *(own for limit in self.limits for own in limit.functionals)):
            found += [*own.gradients.values(), *own.second.values()]
        return found

    def coefficients(self, indices: Array) -> list[Array]:
        """Of some samples' A, B and f in a steady affine equation. A shared f is one vector."""
        equation, inputs, comm = self.equation, self.scenarios.at(indices), self.ranks.space
        found = [
            term.require_finite(term.coefficients(inputs), comm, lambda k: f"sample {indices[k]}")
            for term in (equation.whole.operator, equation.couplings[0], equation.source)
        ]
        return [*found[:2], found[2][0] if equation.source.shared else found[2]]

    @cached_property
    def lumped_mass(self) -> Array:
        """The m of ``|u|_1 = sum m_j |u_j|``, at all the owned dofs of the control."""
        means = self.problem, self.states, self.scenarios.typical([0])
        return np.hstack([lumped_mass(own, *means) for own in self.problem._controls])

    def by_row(self, control: Array) -> Array:
        """A control, or each of some, with an axis for its rows."""
        return control.reshape(*control.shape[:-1], len(self.spans), self.controls.size)

    def by_step(self, control: Array) -> Array:
        """The same with a row for each step."""
        rows = self.by_row(control)
        return np.broadcast_to(rows, (*rows.shape[:-2], self.steps, rows.shape[-1]))

    def joined(self, rows: Array) -> Array:
        """The transpose of `by_step`."""
        rows = rows if len(self.spans) == rows.shape[-2] else rows.sum(axis=-2, keepdims=True)
        return rows.reshape(*rows.shape[:-2], rows.shape[-2] * rows.shape[-1])

    def as_state(
        self, rows: Array, name: str, homogeneous: bool = False, unknowns: Unknowns | None = None
    ) -> Any:
        """A row for each step as the user gave the state: in a list or alone; in time, a series."""
        own, which = unknowns or self.states, slice(None) if self.problem._blocked else 0
        series = Series(rows, lambda row: own.functions(row, name, homogeneous)[which])
        return series if self.problem.time else series[0]
