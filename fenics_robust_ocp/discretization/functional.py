"""A loss, a constraint or the cost: ``sum_n weight_n f(variables of step n)`` for each sample."""

import copy
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import ufl

from ..errors import ProblemError
from ..runtime.parallel import Array, anywhere, largest, total
from ..statement import forms
from ..statement.integrals import Outer, parts_of
from ..statement.time_steps import STATE, Variable
from . import second_derivatives
from .assembly import Assembler, assemble_matrix
from .quadratic import Quadratic, QuadraticForm
from .scenarios import Scenarios
from .snapshot import Inputs
from .terms import Term, assembled


class Functional:
    """A quadratic of one variable, whose Hessian O is constant, and whatever is left to assemble.

    Attributes:
        name: What it is, for messages.
        steps: Those in which it counts.
        weights: One for each of those.
        quadratic: The part whose Hessian is the same for all states, samples and steps.
        slopes: If that is all, and is not random, its gradient at zero in each step.
        values: Otherwise, assembles the whole.
        gradients: After `differentiate`, its gradient in each variable, less ``O y``.
        second: Likewise, its second derivatives beside O.
        constant_hessian: Whether its Hessian in the state is O, which is otherwise zero.
        curved: Whether it has second derivatives in the state, or in a past one.
        like_energy: Whether those in a block hold the control or another block, as a material.
        factors: If it is a term of a function of integrals, that one's derivative in each sample.
        given: If it is linear with a known gradient: that, for some samples and some steps.
    """

    def __init__(
        self, scenarios: Scenarios, name: str, quadratic: Quadratic, weights: Array, first: int = 0
    ) -> None:
        self.name, self.quadratic, self._scenarios = name, quadratic, scenarios
        self.weights, self.steps = weights, range(first, first + len(weights))
        self.constant_hessian, self.curved, self.like_energy = True, quadratic.curved, False
        self.values: Assembler | None = None
        self.gradients: dict[Variable, Term] = {}
        self.second: second_derivatives.Blocks = {}
        self.given: Callable[[Array, range], Array] | None = None
        self.slopes: Array | None = None
        self.factors: Array | None = None
        self._moves = isinstance(quadratic, QuadraticForm) and scenarios.moves(quadratic.storages)
        if self._moves:
            self.slopes = np.array([self._at(step).slope for step in self.steps])
        elif isinstance(quadratic, QuadraticForm):
            self.slopes = np.broadcast_to(quadratic.slope, (len(weights), len(quadratic.slope)))

    @classmethod
    def all_of(
        cls, scenarios: Scenarios, name: str, form: ufl.Form, outer: Outer | None, *steps: Any
    ) -> list["Functional"]:
        """That of a form, or those of a function's integrals. Collective."""
        if outer and len(steps[0]) > 1 and scenarios.changes(outer.constants):
            raise ProblemError(
                f"In the {name}, a Constant outside the Integrals changes from step to step, "
                "while those are summed over all the steps. Move it inside one."
            )
        return [cls.of(scenarios, name, own, *steps) for own in parts_of(form, outer)]

    @classmethod
    def of(
        cls, scenarios: Scenarios, name: str, form: ufl.Form, weights: Array, first: int = 0
    ) -> "Functional":
        """Split a form in the state, which may be empty. Collective."""
        problem, states = scenarios.problem, scenarios.states.unknowns
        others = [*problem.ensemble.targets, *problem._functions()[len(problem._states) :]]
        moving, typical = scenarios.moving * (len(weights) > 1), scenarios.typical([0], first)
        second = forms.hessian(form, problem._states)
        constant = forms.degree(form, problem._states) <= 2
        constant = constant and not scenarios.varies(second, [*others, *moving])
        hessian = assemble_matrix(second if constant else ufl.Form([]), states, states, typical)
        if (
            constant
            and scenarios.varies(form, problem._states)
            and not scenarios.varies(form, others)
        ):
            quadratic = QuadraticForm(name, form, problem._states, states, hessian, typical)
            found = cls(scenarios, name, quadratic, weights, first)
            if not (found.curved or anywhere(states.comm, found.slopes)):
                raise ProblemError(
                    f"The {name} is the same for every state. Check that its measure's tag marks "
                    "some cells or facets, away from the Dirichlet dofs."
                )
            return found
        if anywhere(states.comm, ~np.isfinite(hessian.local.data)):
            raise ProblemError(f"The {name} is NaN or infinite. Check the Functions in it.")
        found = cls(scenarios, name, Quadratic(hessian), weights, first)
        if not form.empty():
            found._form, found.values = form, found._assembler(name, form)
            past = (own for key, own in problem._variables.items() if key.kind == "y" and key.lag)
            found.curved |= not (constant and all(forms.hessian(form, own).empty() for own in past))
            found.constant_hessian = constant
            every = [*problem._states, *problem._controls]
            found.like_energy = not constant and any(
                scenarios.varies(forms.hessian(form, [own]), [f for f in every if f is not own])
                for own in problem._states
            )
        return found

    _form: ufl.Form

    def differentiate(self, key: Any) -> None:
        """Compile the derivatives, as terms with a key of their own. Collective."""
        if self.values is None:
            return
        scenarios, name = self._scenarios, f"{self.name}'s gradient"
        for variable, functions in scenarios.problem._variables.items():
            form, unknowns = forms.derivative(self._form, functions), scenarios.unknowns(variable)
            less = variable == STATE and self.constant_hessian
            lifted = less and anywhere(scenarios.comm, unknowns.fixed)
            form = forms.at_zero(form, functions) if less and not lifted else form
            if form.empty():
                continue
            assembler = self._assembler(name, form, unknowns)
            term = assembled(scenarios, name, (key, variable), assembler)
            self.gradients[variable] = _at_zero(scenarios, term) if lifted else term
            if variable.kind == "u":
                self._require_cost_where_it_holds(form, assembler)
        means = (scenarios, key, self._form, self.constant_hessian)
        self.second = second_derivatives.of_functional(*means)

    def _require_cost_where_it_holds(self, gradient: ufl.Form, assembler: Assembler) -> None:
        scenarios = self._scenarios
        both = (Assembler(gradient, [scenarios.controls.idle], scenarios.inputs), assembler)
        idle, seen = (largest(scenarios.comm, own(scenarios.typical())) for own in both)
        if idle > 1e-12 * seen:
            raise ProblemError(
                f"The {self.name} holds the control at dofs that the cost does not see. Let "
                "the cost cover that region too, or integrate only where the control acts."
            )

    def _assembler(self, name: str, form: ufl.Form, *axes: Any) -> Assembler:
        scenarios = self._scenarios
        return scenarios.in_lanes(name, Assembler(form, axes, scenarios.inputs, scenarios.comm))

    def _at(self, step: int) -> QuadraticForm:
        quadratic: Any = self.quadratic
        return quadratic.having(self._scenarios.timeline.at(quadratic.inputs, step))

    def times(self, factors: Array) -> "Functional":
        """The same with other `factors`."""
        other = copy.copy(self)
        other.factors = factors
        return other

    @property
    def mean_factor(self) -> float:
        """A typical one of the `factors`."""
        factors = self.factors
        return 1.0 if factors is None else float(factors.sum() / (np.count_nonzero(factors) or 1))

    def having(self, quadratic: Quadratic, given: Any = None) -> "Functional":
        """One on the same steps that is nothing but a Hessian, or a `given` gradient."""
        other = copy.copy(self)
        other.quadratic, other.curved, other.given = quadratic, quadratic.curved, given
        other.slopes, other.values, other.gradients, other.second = None, None, {}, {}
        other.constant_hessian, other.factors = True, None
        return other

    def within(self, steps: range) -> tuple[slice, slice]:
        """The places of those of some steps that count: among those steps, and among its own."""
        start = min(max(steps.start, self.steps.start), steps.stop)
        own = slice(start - self.steps.start, steps.stop - self.steps.start)
        return slice(start - steps.start, None), own if start < steps.stop else slice(0)

    def energies(self, steps: range, rows: Array) -> Array:
        """This rank's part of each sample's square in O, for rows by step and sample."""
        where, own = self.within(steps)
        return self.weights[own] @ np.vecdot(rows[where], self.quadratic.hessian(rows[where]))

    def __call__(self, rows: Array) -> float:
        """The value of one that has `slopes`, given a row for each of its steps. Collective."""
        quadratic = self.quadratic
        if self._moves:
            pairs = zip(self.steps, rows, strict=True)
            return float(self.weights @ [self._at(step)(row) for step, row in pairs])
        away = rows[:-1] - rows[-1]
        rises = away @ quadratic.gradient(rows[-1]) + np.vecdot(away, quadratic.hessian(away)) / 2
        rises = total(quadratic.hessian.comm, self.weights[:-1] @ rises)
        return float(self.weights.sum() * quadratic(rows[-1]) + rises)


def _at_zero(scenarios: Scenarios, term: Term) -> Term:
    """The same with the state's unknowns at zero."""

    def coefficients(inputs: Inputs) -> Array:
        return term.coefficients(scenarios.moved(inputs, {STATE: np.zeros(term.size)}))

    return replace(term, coefficients=coefficients)
