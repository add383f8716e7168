"""The equation of one step, or its linearisation: ``A y^n = C y^(n-1) + ... + B u^n + ... + f``."""

from collections.abc import Callable
from functools import cached_property, partial

import numpy as np
import ufl

from ..errors import ProblemError
from ..linalg.sparse import Matrix
from ..runtime.parallel import Array, anywhere, largest, together
from ..statement import forms
from ..statement.time_steps import CONTROL, STATE, Variable
from .assembly import Assembler
from .nullspace import null_vectors
from .scenarios import Scenarios
from .snapshot import Inputs
from .stages import Stage, sign_of, stages_of
from .terms import Term, matrix_term, vector_route


class Equation:
    """The terms, each by its cheapest route. Collective over all the ranks.

    A, -C and -B are the derivatives of ``sign * residual``, where the sign makes A's diagonal
    positive if that is possible. A Dirichlet control is a part of B, and random values one of f.

    No closure here holds ``self``: a reference cycle would keep the assemblers' communicators
    alive until the garbage collector runs, and MPI has few of them.

    Attributes:
        stages: The stages, in their order.
        carries: The C of each past state that the residual holds, by its lag.
        couplings: The B of the control, and of the previous one if the residual holds it.
        depth: The largest lag of a variable.
        source: If the equation is affine, f.
        opening: In time, the f of the first steps, with the values that hold before them.
    """

    def __init__(self, scenarios: Scenarios) -> None:
        problem = scenarios.problem
        jacobian = forms.derivative(problem.residual, problem._states)
        with together(problem.comm):
            null = null_vectors(scenarios)
        self.stages = stages_of(scenarios, jacobian, null)
        self.sign, blocks = sign_of(self.stages), range(len(problem._states))
        self._whole = partial(Stage, scenarios, blocks, jacobian, null, self.sign)
        self.depth = max(variable.lag for variable in problem._variables)
        self.carries: dict[int, Term] = {}
        self.couplings: dict[int, Term] = {}
        with together(problem.comm):
            for stage in self.stages:
                stage.require_kernel()
            acts = [self._add(scenarios, own) for own in problem._variables if own != STATE]
            if not any(acts):
                raise ProblemError(
                    "The residual never uses the control: its term is zero on every unknown. Check "
                    "that its measure's tag marks some cells or facets, away from the Dirichlet "
                    "dofs."
                )
            if problem._affine:
                self.source = _source(scenarios, self.sign)
        if problem._affine and self.depth:
            self.opening = _opening(scenarios, self.whole.defect, self.source.shared)

    @cached_property
    def whole(self) -> Stage:
        """All the blocks as one stage, whose operator is A. The first call is collective.

        Solves take the stages one by one, so a design never pays for its assembly.
        """
        return self.stages[0] if len(self.stages) == 1 else self._whole()

    @property
    def typical(self) -> Matrix:
        """The first sample's operator, of the largest stage."""
        return max(self.stages, key=lambda own: own.unknowns.total).typical

    def defect(self, inputs: Inputs) -> Array:
        """``-sign * residual`` for each sample, unless it is linear, regular and steady."""
        rows = np.empty((inputs.count, sum(own.unknowns.size for own in self.stages)))
        for stage in self.stages:
            rows[:, stage.places] = stage.flips * stage.defect(inputs)
        return rows

    def _add(self, scenarios: Scenarios, variable: Variable) -> bool:
        """Add the matrix of a variable. Says whether a control acts through it."""
        problem, states = scenarios.problem, scenarios.states
        functions = problem._variables[variable]
        columns = scenarios.unknowns(variable)
        copies = None
        if variable == CONTROL:
            functions += problem._states * states.controlled
            columns, copies = states.through(columns)
        if (form := forms.derivative(problem.residual, functions)).empty() and variable.lag:
            return False
        assembler = Assembler(form, (states.interior, columns), scenarios.inputs, constant=copies)
        assembler.scale = -self.sign
        if variable.kind == "y":
            term = matrix_term(scenarios, "time step", variable, form, assembler)
            self.carries[variable.lag] = term
            return False
        term = matrix_term(scenarios, "control operator", variable, form, assembler)
        self.couplings[variable.lag] = term
        _require_cost_where_control_acts(scenarios, form, assembler)
        return _acts(scenarios, term)

    def matrices(self, stages: list[Stage]) -> list[Term]:
        """The terms that a solve in some stages multiplies with."""
        lower = [stage.lower for stage in stages if stage.lower]
        return [*lower, *self.carries.values(), *self.couplings.values()]

    def source_at(self, step: int) -> Term:
        """The f of a step."""
        return self.opening if step < self.depth else self.source


def _acts(scenarios: Scenarios, coupling: Term) -> bool:
    """An actuator may fail in some samples, so look until one is found in which it acts."""
    if not coupling.family.plain:
        return anywhere(scenarios.comm, coupling.family.entries.data)
    if coupling.varies or coupling.runs.any():  # it may act at other states, or later
        return anywhere(scenarios.comm, coupling.size)
    each = (scenarios.typical([index]) for index in range(len(scenarios.problem.ensemble)))
    return any(anywhere(scenarios.comm, coupling.coefficients(own)) for own in each)


def _require_cost_where_control_acts(
    scenarios: Scenarios, form: ufl.Form, assembler: Assembler
) -> None:
    if not scenarios.controls.idle.total:
        return
    comm, (idle, copies) = scenarios.comm, scenarios.states.through(scenarios.controls.idle)
    at_idle = Assembler(form, (scenarios.states.interior, idle), scenarios.inputs)
    sizes = (largest(comm, own(scenarios.typical())) for own in (at_idle, assembler))
    if next(sizes) > 1e-12 * next(sizes) or anywhere(comm, copies.nnz):
        raise ProblemError(
            "The control acts at dofs that the cost does not see, so it is not bounded "
            "there. Let the cost cover the whole region where the control acts."
        )


def _source(scenarios: Scenarios, sign: float) -> Term:
    """Minus the residual at the Dirichlet values, with the unknowns at zero."""
    problem, states, comm = scenarios.problem, scenarios.states, scenarios.comm
    lift = partial(_lifted, scenarios, np.inf)
    typical, values = lift(scenarios.typical())
    is_lifted = states.random_values or anywhere(comm, np.append(states.unknowns.fixed, values))
    zero = problem._functions("y") * (not is_lifted)
    zero += problem._functions("u") * (not anywhere(comm, scenarios.controls.unknowns.fixed))
    form = forms.at_zero(problem.residual, zero)
    assembler = Assembler(form, [states.interior], scenarios.inputs)
    assembler.scale = -sign
    route: Callable[[Inputs], Array] = assembler
    if states.random_values:
        scenarios.in_lanes("source", assembler, typical)
    else:
        route = vector_route(scenarios, form, assembler, typical)
    data = [
        own for own in (*assembler.storages, *states.storages) if own not in scenarios.variables
    ]
    traits = not scenarios.differs(data), False, scenarios.runs(data)
    return Term("source", "source", partial(_assemble, lift, route), assembler.size, *traits)


def _opening(scenarios: Scenarios, defect: Assembler, shared: bool) -> Term:
    problem = scenarios.problem
    shared &= len(scenarios.random) == len(problem.ensemble.targets)
    shared &= not scenarios.differs(
        own for own in defect.storages if own not in scenarios.variables
    )
    assemble = partial(_assemble, lambda own: _lifted(scenarios, own.step, own), defect)
    return Term(
        "source", "opening", assemble, defect.size, shared, False, np.arange(problem._steps)
    )


def _assemble(
    lift: Callable[[Inputs], tuple[Inputs, Array]], route: Callable[[Inputs], Array], inputs: Inputs
) -> Array:
    inputs, values = lift(inputs)
    rows = route(inputs)
    return np.add(rows, values, out=rows) if values.any() else rows


def _lifted(scenarios: Scenarios, most_lag: float, inputs: Inputs) -> tuple[Inputs, Array]:
    """Some inputs whose variables up to a lag are zero, but for the state's Dirichlet values."""
    states, variables = scenarios.states, scenarios.problem._variables
    zeros = {
        own: np.zeros(scenarios.unknowns(own).size) for own in variables if own.lag <= most_lag
    }
    inputs = scenarios.moved(inputs, zeros)
    values = np.zeros((inputs.count if states.random_values else 1, states.unknowns.size))
    values[:, states.prescribed] = states.boundary(inputs)[: len(values)]
    return scenarios.moved(inputs, {STATE: values if states.random_values else values[0]}), values
