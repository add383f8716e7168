"""The parts of a problem, and what can be read from them."""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import Any

from mpi4py import MPI

import ufl
from dolfinx import fem

from ..runtime.parallel import Array, Ranks
from ..uncertainty.ensemble import Ensemble
from . import forms
from .constraints import Constraint, StateBounds, at_dofs
from .risk import Risk
from .time_steps import PREVIOUS, TimeSteps, Variable


class Statement:
    """What a `Problem` holds. Its constructor sets these, and `requirements` checks them.

    Attributes:
        control: The Function that stands for the control in the forms.
        _given_control: What the user passed: that Function, a Constant, or ``previous``.
        _variables: The Functions of the state's blocks and of the control, in a step and before it.
        _given_past: The user's objects whose values hold before the first step.
        _switches: Those of `with_control_of_its_own`, if the initial state is the control.
    """

    comm: MPI.Intracomm
    residual: ufl.Form
    control: Any
    ensemble: Ensemble
    loss: ufl.Form
    final_loss: ufl.Form | None
    cost: ufl.Form
    beta: float
    gamma: float
    sparsity: float
    risk: Risk
    bounds: Any
    bcs: Sequence[fem.DirichletBC]
    control_bcs: Sequence[fem.DirichletBC]
    constraints: Sequence[Constraint | StateBounds]
    entity_maps: Sequence[Any]
    time: TimeSteps | None
    _blocked: bool
    _constraint_forms: list[ufl.Form]
    _given_control: Any
    _given_past: list[Any]
    _loss_degree: float
    _mesh: Any
    _ranks: Ranks
    _states: tuple[Any, ...]
    _switches: list[fem.Constant]
    _variables: dict[Variable, tuple[Any, ...]]

    def _functions(self, kind: str | None = None) -> list[Any]:
        """Those of all the variables, or of the variables of one kind."""
        return [f for key, own in self._variables.items() if kind in (None, key.kind) for f in own]

    @property
    def _unknowns(self) -> list[Any]:
        """The state's blocks and the control."""
        return [*self._states, self.control]

    @property
    def _previous(self) -> tuple[Any, ...]:
        """The blocks of the state before a step."""
        return self._variables.get(PREVIOUS, ())

    @property
    def _steps(self) -> int:
        """Their number, which is one for a steady problem."""
        return 1 if self.time is None else len(self.time.times) - 1

    @property
    def _one_control(self) -> bool:
        """Whether the control is a single Function, and not one for each step."""
        return self.time is None or self.time.steady_control or bool(self._switches)

    @cached_property
    def _affine(self) -> bool:
        """Whether the residual is affine in all the variables jointly."""
        return forms.degree(self.residual, self._functions()) <= 1

    @property
    def _quadratic(self) -> bool:
        """Whether the problem is linear-quadratic."""
        return self._affine and self._loss_degree <= 2

    @property
    def _losses(self) -> list[ufl.Form]:
        """The loss and the final loss, as far as there are any."""
        return [f for f in (self.loss, self.final_loss) if f is not None and not f.empty()]

    @property
    def _forms(self) -> list[ufl.Form]:
        """All that may hold what is random."""
        return [self.residual, *self._losses, *self._constraint_forms]

    @property
    def _state_bounds(self) -> list[Any]:
        """The Functions and Constants that bound the state."""
        return [t for own in self.constraints if isinstance(own, StateBounds) for t in own._things]

    @property
    def _beside_loss(self) -> list[Any]:
        """The Functions and Constants of all but the losses and the control's bounds."""
        things = [bc.g for bc in (*self.bcs, *self.control_bcs)] + self._state_bounds
        for form in (self.residual, self.cost, *self._constraint_forms):
            things += forms.inputs_of(form)
        return things

    @property
    def _meshes(self) -> list[Any]:
        """All whose geometry a solve may read."""
        things = [*self._unknowns, *self.bounds, *self._state_bounds, *self.ensemble.targets]
        found = [own.function_space.mesh for own in things if isinstance(own, fem.Function)]
        given = (domain for form in (*self._forms, self.cost) for domain in forms.meshes_of(form))
        return [*found, *(domain.ufl_cargo() for domain in given)]

    def _bound_values(self) -> tuple[Array, Array]:
        """Both bounds at the control's dofs on this rank."""
        lower, upper = self.bounds
        return at_dofs(self.control, lower, -math.inf), at_dofs(self.control, upper, math.inf)
