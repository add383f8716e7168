"""The loss of each sample: a fixed quadratic of the state, and whatever is left to assemble."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from ..errors import ProblemError
from ..runtime.parallel import Array, anywhere, largest
from ..statement import forms
from .assembly import Assembler, assemble_matrix
from .functional import Bowl, Quadratic
from .scenarios import Scenarios
from .snapshot import Inputs


def split_loss(
    scenarios: Scenarios,
    before: Bowl | None,
    form: ufl.Form,
    last: int | None = None,
    name: str = "loss",
) -> tuple[Bowl, "Rest | None"]:
    """The part whose Hessian O is constant, and the rest. Collective.

    ``before`` may save work. A final loss has the data of the ``last`` step. A constraint, by that
    ``name``, need not be convex.
    """
    problem, states = scenarios.problem, scenarios.states.unknowns
    others, typical = [*problem.ensemble.targets, problem.control], scenarios.typical([0])
    moving = scenarios.moving if last is None else []
    typical = typical if last is None else scenarios.timeline.at(typical, last)
    second = forms.hessian(form, problem._states)
    constant = forms.degree(form, problem._states) <= 2
    constant = constant and not scenarios.varies(second, [*others, *moving])
    hessian = assemble_matrix(second if constant else ufl.Form([]), states, states, typical)
    bowl, rest = Bowl(hessian), None
    if form.empty():
        return bowl, rest
    if constant and not scenarios.varies(form, others):
        bowl = Quadratic(name, form, problem._states, states, hessian, typical)
        later = last is None and scenarios.moves(bowl.storages)
        if not (later or anywhere(states.comm, np.append(bowl.slope, hessian.local.data))):
            raise ProblemError(
                f"The {name} is the same for every state. Check that its measure's tag marks some "
                "cells or facets, away from the Dirichlet dofs."
            )
    elif anywhere(states.comm, ~np.isfinite(hessian.local.data)):
        raise ProblemError(f"The {name} is NaN or infinite. Check the Functions in it.")
    else:
        rest = Rest(scenarios, form, constant, name)
    if before is not None and bowl.is_like(before):
        bowl.least = before.least
    bounded = problem.constraints or any(own is not None for own in problem.bounds)
    if problem._quadratic and name == "loss" and not bounded:
        bowl.require_convex("loss")
    return bowl, rest


class Rest:
    """A loss that is random, holds the control, or is not quadratic.

    Attributes:
        constant_hessian: Whether its Hessian in the state is O, which is otherwise zero.
        values: Assembles the whole loss.
        on_control: Assembles its gradient in the control; None if it has none.
    """

    def __init__(
        self, scenarios: Scenarios, form: ufl.Form, constant_hessian: bool, name: str
    ) -> None:
        self._scenarios, self.form, self.constant_hessian = scenarios, form, constant_hessian
        self.name, self.values = name, self._assembler(name, form)
        self.on_control: Assembler | None = None

    def differentiate(self) -> None:
        """Compile the gradients."""
        scenarios, problem = self._scenarios, self._scenarios.problem
        name, states, controls = (
            f"{self.name}'s gradient",
            scenarios.states.unknowns,
            scenarios.controls,
        )
        form = forms.derivative(self.form, problem._states)
        if self.constant_hessian and not anywhere(scenarios.comm, states.fixed):
            form = forms.at_zero(form, problem._states)
        self._slopes = self._assembler(name, form, states)
        if not (form := forms.derivative(self.form, problem.control)).empty():
            self.on_control = self._assembler(name, form, controls.unknowns)
            both = (Assembler(form, [controls.idle], scenarios.inputs), self.on_control)
            idle, seen = (largest(scenarios.comm, own(scenarios.typical())) for own in both)
            if idle > 1e-12 * seen:
                raise ProblemError(
                    f"The {self.name} holds the control at dofs that the cost does not see. Let "
                    "the cost cover that region too, or integrate only where the control acts."
                )

    def on_states(self, inputs: Inputs) -> Array:
        """The rows of the gradient in the state, less ``O y``."""
        if self.constant_hessian:
            inputs = self._scenarios.moved(inputs, np.zeros(self._slopes.size))
        return self._slopes(inputs)

    def _assembler(self, name: str, form: ufl.Form, *axes: Any) -> Assembler:
        scenarios = self._scenarios
        return scenarios.in_lanes(name, Assembler(form, axes, scenarios.inputs, scenarios.comm))


class Bends:
    """The second derivatives of ``density * loss + residual(adjoint)``, less ``density * O``.

    Attributes:
        blocks: The assembler of each that is not zero, by its rows and columns: "y" for the
            state, "u" for the control, or "p" for the previous state.
        families: Their matrices.
    """

    @classmethod
    def of(cls, scenarios: Scenarios, rest: Rest | None, equation: bool = True) -> "Bends | None":
        """Those of the rest of a loss and perhaps of the equation, if there are any."""
        equation = equation and not scenarios.problem._affine
        bends = cls(scenarios, rest, equation) if rest is not None or equation else None
        return bends if bends and bends.blocks else None

    def __init__(self, scenarios: Scenarios, rest: Rest | None, equation: bool) -> None:
        self._scenarios, problem = scenarios, scenarios.problem
        self._density = fem.Constant(problem._mesh, 1.0)
        self._adjoints, tested = [], []
        if equation:
            self._adjoints = [fem.Function(state.function_space) for state in problem._states]
            for block in forms.blocks_of(problem.residual):
                (test,) = block.arguments()
                tested.append(ufl.replace(block, {test: self._adjoints[test.part() or 0]}))
        functions = {"y": problem._states, "p": problem._previous, "u": [problem.control]}
        axes = dict.fromkeys("yp", scenarios.states.unknowns) | {"u": scenarios.controls.unknowns}
        noise = np.random.default_rng(0).standard_normal((2, axes["y"].size))
        trial = self.weighted(scenarios.typical(), np.array([0.7, 1.3]), noise)
        self.blocks: dict[str, Assembler] = {}
        for key in ("yy", "yp", "yu", "pp", "pu", "uu"):
            in_bowl = rest is None or (key == "yy" and rest.constant_hessian)
            loss = [] if in_bowl or rest is None else [self._density * rest.form]
            terms = [
                forms.derivative(forms.derivative(form, functions[key[0]]), functions[key[1]])
                for form in (*loss, *tested)
            ]
            if not all(term.empty() for term in terms):
                assembler = Assembler(terms, [axes[name] for name in key], scenarios.inputs)
                self.blocks[key] = scenarios.in_lanes("second derivatives", assembler, trial)
        self.families = {key: assembler.family() for key, assembler in self.blocks.items()}

    def weighted(self, inputs: Inputs, densities: Array, adjoints: Any) -> Inputs:
        """Some inputs, with the density and the adjoint of each sample. The latter may be lazy."""
        states = self._scenarios.states.unknowns

        def expanded() -> list[Array]:
            return states.expand(adjoints() if callable(adjoints) else adjoints, homogeneous=True)

        return inputs.having([self._density], [densities[:, None]]).having(self._adjoints, expanded)

    def multiply(
        self, entries: Mapping[str, Array], given: Mapping[str, Array]
    ) -> dict[str, Array]:
        """From the blocks' entries and a change of some variables, to the products by variable."""
        rows: dict[str, Array] = {}
        for key, family in self.families.items():
            for out, of in dict.fromkeys([(key[0], key[1]), (key[1], key[0])]):
                if of in given:
                    product = family.multiply(entries[key], given[of], transpose=out + of != key)
                    rows[out] = np.add(product, rows[out], out=product) if out in rows else product
        return rows
