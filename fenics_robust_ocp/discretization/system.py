"""The discrete problem: the state equation, the loss and the cost."""

import copy
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from ..errors import ProblemError
from ..runtime.parallel import Array, anywhere, together
from ..statement.problem import Problem
from ..uncertainty.ensemble import Ensemble
from .equation import Equation, SampleData
from .functional import Quadratic
from .limits import limits_of
from .losses import Bends, split_loss
from .lumping import lumped_mass
from .point_values import PointValues
from .scenarios import Scenarios

__all__ = ["SampleData", "System"]

# With fewer samples on each rank, the terms may have taken routes that are slow for many.
_FEWEST_FOR_SHORTCUTS = 32


class System:
    """A problem as matrices and vectors on its unknowns. Construction is collective.

    In time, all but a new loss or new bounds keep the data of an ``earlier`` one.

    Attributes:
        scenarios: The inputs of the forms.
        equation: The state equation, whose `sign`, `operator`, `coupling`, `fixed_coupling` and
            `fixed_source` stand here too.
        load: Makes or assembles the data of some samples. Collective over one copy of the mesh.
        states: The state's unknowns.
        point_values: Their values at points.
        prescribed: Whether each unknown has a Dirichlet value that is random or the control.
        controls: The control's unknowns.
        lower: The lower bound at each of those.
        upper: The upper bound.
        loss: The loss, or that part of it whose Hessian O in the state is constant.
        rest: What else the loss has; None for a fixed quadratic of the state.
        bends: The second derivatives beside O and R, if `differentiate` has found any.
        limits: The constraints.
        cost: The cost; its Hessian is R.
        typical: A_0, the first sample's operator.
        symmetric: Whether the operators looked at are symmetric.
        always_symmetric: Whether every member of the family is.
    """

    def __init__(self, problem: Problem, earlier: "System | None" = None) -> None:
        timeline = None if earlier is None else earlier.scenarios.timeline
        self._take(scenarios := Scenarios(problem, timeline))
        self.states, self.prescribed = scenarios.states.unknowns, scenarios.states.prescribed
        with together(self.ranks.world):
            same = earlier is not None and problem.bounds is earlier.problem.bounds
            self._set_bounds(earlier._bounds if earlier and same else None)
        self._assemble()

    def _take(self, scenarios: Scenarios) -> None:
        self.scenarios, self.problem = scenarios, scenarios.problem
        self.ranks, self.ensemble = self.problem._ranks, self.problem.ensemble
        self.weights, self.count = self.ensemble.weights, len(self.ensemble)

    def _assemble(self) -> None:
        problem, scenarios, self._planned = self.problem, self.scenarios, self.count
        with together(self.ranks.world):
            hessian, inputs = scenarios.controls.cost_hessian, scenarios.inputs
            self.cost = Quadratic(
                "cost", problem.cost, [problem.control], self.controls, hessian, inputs
            )
            self.cost.require_convex("cost")
            self.equation = equation = Equation(scenarios)
            self.loss, self.rest = split_loss(scenarios, None, problem.loss)
            self.limits = limits_of(scenarios)
            self.point_values = PointValues(self.states)
        self.sign, self.operator = equation.sign, equation.operator
        self.coupling, self.fixed_coupling = equation.coupling, equation.fixed_coupling
        self.fixed_source = equation.fixed_source
        self.bends: Bends | None = None
        self.load: Callable[[Array], SampleData] = equation.load

        looked_at = np.unique([0, self.count // 2, self.count - 1])
        with together(self.ranks.world):
            if problem._affine and problem.time is None:
                coefficients = self.load(looked_at).operator
            else:
                each = scenarios.through_time(scenarios.typical(looked_at))
                coefficients = np.nan_to_num(
                    np.vstack([*map(equation.operators, each)]), False, 0, 0, 0
                )
            operators = list(map(self.operator.matrix, coefficients))
        self.typical = operators[0]
        self.symmetric = all(operator.is_symmetric() for operator in operators)
        self.always_symmetric = self.symmetric and equation.is_always_symmetric()

    def _set_bounds(self, known: tuple[Array, Array] | None = None) -> None:
        self._bounds: tuple[Array, Array] = known or self.problem._bound_values()
        bounds = self._bounds
        self.controls = self.scenarios.controls.within(*bounds)
        self.lower, self.upper = (bound[self.controls.dofs] for bound in bounds)
        self._bounded = anywhere(
            self.ranks.space, np.isfinite(self.lower) | np.isfinite(self.upper)
        )

    @property
    def constrained(self) -> bool:
        """Whether there are finite bounds or sparsity."""
        return self._bounded or bool(self.problem.sparsity)

    def varied(self, problem: Problem, new_bounds: bool) -> "System":
        """The system of a problem with the same equation and cost. A new loss is read now."""
        other = copy.copy(self)
        other.problem = problem
        if problem.loss is not self.problem.loss:
            other.scenarios, other.bends = self.scenarios.with_loss_of(problem), None
            with together(self.ranks.world):
                other.loss, other.rest = split_loss(other.scenarios, self.loss, problem.loss)
            other.differentiate(limits=False)
        if new_bounds:
            other._set_bounds()
        return other

    def resampled(self, ensemble: Ensemble) -> "System":
        """The same for other samples of the same things, from the same snapshot. Collective."""
        other, problem = copy.copy(self), copy.copy(self.problem)
        problem.ensemble = ensemble
        other._take(self.scenarios.with_samples_of(problem))
        other.equation = self.equation.on(other.scenarios)
        other.load = other.equation.load
        if self._planned < _FEWEST_FOR_SHORTCUTS * self.ranks.samples.size <= other.count:
            other._assemble()
            other.differentiate()
        return other

    def having(self, **changes: Any) -> "System":
        """The same with another `loss` for a preconditioner, or the `load` of a linearisation."""
        other = copy.copy(self)
        vars(other).update(changes)
        return other

    def as_state(self, functions: list[Any]) -> Any:
        """The Functions of the blocks as the user gave the state: in a list, or alone."""
        return functions if self.problem._blocked else functions[0]

    def require_variance(self, gamma: float) -> None:
        """Refuse a weight of the variance if there is no norm to measure it in."""
        if gamma and not ((self.rest is None or self.rest.constant_hessian) and self.loss.convex):
            raise ProblemError(
                "gamma > 0 measures the state's variance by the Hessian of the loss, which must "
                "be convex, and the same for all states, samples and times. Use gamma=0, and "
                "risk=MeanVariance(weight) for the variance of the loss."
            )

    def differentiate(self, limits: bool = True) -> None:
        """Compile what gradients and Hessians need beside the equation. Collective."""
        with together(self.ranks.world):
            if self.rest is not None:
                self.rest.differentiate()
            self.bends = Bends.of(self.scenarios, self.rest)
            for limit in self.limits * limits:
                limit.differentiate()

    @property
    def slots(self) -> dict[str, int]:
        """The rows that are worth keeping for a sample between sweeps, with their lengths."""
        slots = dict.fromkeys(["solved", "changes"], self.states.size)
        if self.rest is not None:
            slots["on states"] = self.states.size
            slots |= {"on control": self.controls.size} if self.rest.on_control else {}
        blocks = self.bends.blocks if self.bends else {}
        return slots | {key: assembler.size for key, assembler in blocks.items()}

    @cached_property
    def lumped_mass(self) -> Array:
        """The m of ``|u|_1 = sum m_j |u_j|``, at all the owned dofs of the control."""
        return lumped_mass(self.problem, self.states, self.scenarios.typical([0]))
