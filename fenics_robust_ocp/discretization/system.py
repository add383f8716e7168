"""The discrete problem: ``A_i y_i = B_i u + f_i``, the loss and the cost."""

from functools import cached_property

import numpy as np

from ..errors import ProblemError
from ..runtime.parallel import Array, anywhere, together
from ..statement import forms
from ..statement.problem import Problem
from .assembly import assemble_matrix
from .copies import require_equal_copies
from .equation import Equation, SampleData
from .functional import Quadratic
from .lumping import lumped_mass
from .point_values import PointValues
from .roles import find_control_dofs, find_state_dofs
from .snapshot import Inputs

__all__ = ["SampleData", "System"]


class System:
    """A problem as matrices and vectors on its unknowns. Construction is collective.

    Fixed Dirichlet dofs are eliminated. Random ones stay, as rows of the identity, so that the
    loss and the variance see them. The residual is scaled by ``sign`` to make A's diagonal
    positive where that is possible.

    Attributes:
        inputs: The user's Functions and Constants, as they were at construction.
        states: The state's unknowns.
        point_values: Their values at points.
        prescribed: Whether each of those has a random Dirichlet value.
        controls: The control's unknowns.
        lower: The lower bound at each of those.
        upper: The upper bound.
        operator: The family of the A_i.
        coupling: The family of the B_i.
        fixed_coupling: B, if it is not random.
        fixed_source: f, if it is not random.
        loss: The loss; its Hessian is O.
        cost: The cost; its Hessian is R.
        typical: A_0, the first sample's operator.
        symmetric: Whether the operators looked at are symmetric.
        always_symmetric: Whether every member of the family is.
    """

    def __init__(self, problem: Problem) -> None:
        self.problem, self.ranks = problem, problem._ranks
        self.ensemble = problem.ensemble
        self.weights = self.ensemble.weights
        self.count = len(self.ensemble)
        self.inputs = inputs = Inputs(problem, self.ensemble.targets)
        require_equal_copies(problem, inputs)
        with together(self.ranks.world), inputs.borrowed():
            states, controls = find_state_dofs(problem), find_control_dofs(problem)
            self.states, self.prescribed = states.unknowns, states.prescribed
            self.controls = controls.unknowns
            self.cost = Quadratic(
                "cost", problem.cost, problem.control, self.controls, controls.cost_hessian, inputs
            )
            self._equation = equation = Equation(problem, inputs, states, controls)
            self.loss = self._loss(inputs)
            self.point_values = PointValues(self.states)
        self.sign, self.operator = equation.sign, equation.operator
        self.coupling, self.fixed_coupling = equation.coupling, equation.fixed_coupling
        self.fixed_source = equation.fixed_source
        self.lower, self.upper = (bound[self.controls.dofs] for bound in problem._bound_values())

        looked_at = np.unique([0, self.count // 2, self.count - 1])
        with together(self.ranks.world):
            operators = [self.operator.matrix(c) for c in self.load(looked_at).operator]
        self.typical = operators[0]
        self.symmetric = all(operator.is_symmetric() for operator in operators)
        self.always_symmetric = self.symmetric and equation.is_always_symmetric()

    def load(self, indices: Array) -> SampleData:
        """Make or assemble the data of some samples. Collective over one copy of the mesh."""
        return self._equation.load(indices)

    def _loss(self, inputs: Inputs) -> Quadratic:
        form, state = self.problem.loss, self.problem.state
        hessian = assemble_matrix(forms.hessian(form, state), self.states, self.states)
        loss = Quadratic("loss", form, state, self.states, hessian, inputs)
        if not anywhere(self.ranks.space, np.append(loss.slope, hessian.local.data)):
            raise ProblemError(
                "The loss is the same for every state. Check that its measure's tag marks some "
                "cells or facets, away from the Dirichlet dofs."
            )
        return loss

    @cached_property
    def constrained(self) -> bool:
        """Whether there are finite bounds or sparsity."""
        finite = np.isfinite(self.lower) | np.isfinite(self.upper)
        return bool(self.problem.sparsity) or anywhere(self.ranks.space, finite)

    @cached_property
    def lumped_mass(self) -> Array:
        """The m of ``|u|_1 = sum m_j |u_j|``, at all the owned dofs of the control."""
        with self.inputs.borrowed():
            self.inputs.load(self.ensemble._rows(np.array([0])), 0)
            return lumped_mass(self.problem, self.states)
