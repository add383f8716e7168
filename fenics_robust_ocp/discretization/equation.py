"""The state equation of every sample: ``A_i y_i = B_i u + f_i``, or its linearisation."""

import copy
from dataclasses import dataclass, replace

import numpy as np
import ufl
from scipy import sparse

from ..errors import ProblemError
from ..linalg.sparse import Family, Matrix, multiply_rows
from ..runtime.parallel import Array, anywhere, largest, together
from ..statement import forms
from .assembly import Assembler
from .scenarios import Scenarios
from .snapshot import Inputs
from .terms import Term, shortcut

_LARGE = 100_000  # entries


@dataclass
class SampleData:
    """What differs between some samples.

    Attributes:
        operator: The coefficients of each A_i in its family.
        coupling: Those of each B_i.
        source: Each f_i, or the one vector f. For a linearisation, the states at which it is taken.
    """

    operator: Array
    coupling: Array
    source: Array


class Equation:
    """The terms, each by its cheapest route. Collective over one copy of the mesh.

    A_i and -B_i are the derivatives of ``sign * residual``, where the sign makes A's diagonal
    positive if that is possible. A Dirichlet control is a part of B, and random values one of f.

    No closure here holds ``self``: a reference cycle would keep the assemblers' communicators
    alive until the garbage collector runs, and MPI has few of them.

    Attributes:
        operator: The family of the A_i.
        coupling: The family of the B_i.
        fixed_coupling: B, if it is the same for all samples and states.
        fixed_source: f, if the equation is affine and f is not random.
        defect: If it is nonlinear or in time, assembles ``-sign * residual`` at the free unknowns.
        carry: In time, the family of the C_i, where -C_i is the derivative in the previous state.
        fixed_carry: C, if it is the same for all samples, steps and states.
        matrix_storages: What the matrices read.
        source_storages: What the sources read.
    """

    def __init__(self, scenarios: Scenarios) -> None:
        self._scenarios, self._comm = scenarios, scenarios.comm
        problem, states, inputs = scenarios.problem, scenarios.states, scenarios.inputs
        rows = states.interior

        by_state = forms.derivative(problem.residual, problem._states)
        assembler = Assembler(by_state, (rows, rows), inputs, constant=states.identity())
        if not problem._affine:
            scenarios.temper(lambda own: assembler.matrix(own).diagonal())
        self._typical = scenarios.typical()
        diagonal = assembler.matrix(scenarios.typical([0])).diagonal()[~states.prescribed]
        negative = anywhere(self._comm, diagonal < 0) and not anywhere(self._comm, diagonal > 0)
        assembler.scale = self.sign = -1.0 if negative else 1.0
        self._operator, self.operator = self._matrix_term("operator", by_state, assembler)

        acting = [problem.control, *(problem._states if states.controlled else ())]
        by_control = forms.derivative(problem.residual, acting)
        columns, copies = states.through(scenarios.controls.unknowns)
        assembler = Assembler(by_control, (rows, columns), inputs, constant=copies)
        assembler.scale = -self.sign
        self._coupling, self.coupling = self._matrix_term("control operator", by_control, assembler)
        is_fixed = self._coupling.kind == "fixed"
        self.fixed_coupling = self.coupling.matrix(np.ones(1)) if is_fixed else None
        self._require_cost_where_control_acts(by_control, assembler)
        self._require_control_acts(assembler)

        self.matrix_storages = [*self._operator.storages, *self._coupling.storages]
        if problem.time is not None:
            by_previous = forms.derivative(problem.residual, problem._previous)
            assembler = Assembler(by_previous, (rows, states.unknowns), inputs)
            assembler.scale = -self.sign
            self._carry, self.carry = self._matrix_term("time step", by_previous, assembler)
            is_fixed = self._carry.kind == "fixed"
            self.fixed_carry = self.carry.matrix(np.ones(1)) if is_fixed else None
            self.matrix_storages += self._carry.storages

        self.fixed_source = None
        if problem._affine:
            self._source = self._source_term()
            self.source_storages = [*self._source.storages, *states.storages]
            if self._source.kind == "fixed":
                self.fixed_source = self._source.entries @ np.ones(1)
        if not problem._affine or problem.time is not None:
            self.defect = scenarios.in_lanes(
                "residual", Assembler(problem.residual, [rows], inputs)
            )
            self.defect.scale = -self.sign

    def on(self, scenarios: Scenarios) -> "Equation":
        """The same terms for other samples."""
        other = copy.copy(self)
        other._scenarios = scenarios
        return other

    def load(self, indices: Array) -> SampleData:
        """Make or assemble the data of some samples of an affine equation."""
        inputs = self._scenarios.at(indices)
        source = self.sources(inputs)
        data = SampleData(self.operators(inputs), self.couplings(inputs), source)
        with together(self._comm):
            if self._operator.kind == "assembled":
                _require_finite(indices, "operator", data.operator)
            if self._coupling.kind == "assembled":
                _require_finite(indices, "control operator", data.coupling)
            _require_finite(indices, "source", source)
        return data

    def operators(self, inputs: Inputs) -> Array:
        """The coefficients of each A_i."""
        return self._operator.coefficients(inputs)

    def couplings(self, inputs: Inputs) -> Array:
        """The coefficients of each B_i."""
        return self._coupling.coefficients(inputs)

    def carries(self, inputs: Inputs) -> Array:
        """The coefficients of each C_i."""
        return self._carry.coefficients(inputs)

    def sources(self, inputs: Inputs) -> Array:
        """Each f_i, or the one vector f."""
        if self.fixed_source is not None:
            return self.fixed_source
        rows = self._source.coefficients(inputs)
        return multiply_rows(self._source.entries, rows) if self._source.kind == "affine" else rows

    def first_sources(self, inputs: Inputs) -> Array:
        """Each f_i of a time step, with all that the previous state in the inputs adds to it."""
        inputs, values = _lifted(self._scenarios, inputs)
        return self.defect(inputs) + values

    def is_always_symmetric(self) -> bool:
        """Whether every member of the operator's family is known to be symmetric."""
        if self._operator.kind == "assembled":
            return False
        generic = np.random.default_rng(0).uniform(1, 2, self.operator.terms)
        if self._operator.kind == "affine":  # so that no coefficient's term drowns the others
            sizes = abs(self.operator.entries).sum(axis=0)
            generic /= np.where(sizes > 0, sizes, 1)
        return self.operator.matrix(generic).is_symmetric()

    def _term(self, name: str, form: ufl.Form, assembler: Assembler, typical: Inputs) -> Term:
        scenarios, term = self._scenarios, None
        problem = scenarios.problem
        moves = scenarios.moves(assembler.storages)
        unknowns = [*problem._unknowns, *problem._previous]
        if not moves and (problem._affine or not scenarios.varies(form, unknowns)):
            # A map pays when it takes fewer assemblies than half of a rank's samples would.
            budget = len(problem.ensemble) // (2 * problem._ranks.samples.size)
            if problem._mesh.topology.dim == 3 and assembler.size > _LARGE:
                budget //= 10  # since lanes are that much faster, and such a map takes much memory
            term = shortcut(assembler, form, scenarios.random, typical, budget)
        if term is None:
            return Term.assembled(scenarios.in_lanes(name, assembler, typical))
        if anywhere(self._comm, ~np.isfinite(term.entries.data)):
            raise ProblemError(
                "The residual is NaN or infinite. Check the Functions in it and the Dirichlet "
                f"values{', and that TimeSteps has its dt' * bool(problem.time)}."
            )
        return term

    def _matrix_term(self, name: str, form: ufl.Form, assembler: Assembler) -> tuple[Term, Family]:
        term, pattern = self._term(name, form, assembler, self._typical), assembler.pattern
        if term.kind == "assembled" or np.diff(term.entries.indptr).all():
            return term, Family(pattern, term.entries)
        # Entries that vanish for every sample, as across a right angle, need no fill.
        kept, local = np.flatnonzero(np.diff(term.entries.indptr)), pattern.local
        term.entries = term.entries[kept]
        indptr = np.searchsorted(kept, local.indptr)
        local = sparse.csr_array((np.ones(len(kept)), local.indices[kept], indptr), local.shape)
        return term, Family(Matrix(local, pattern.columns, self._comm), term.entries)

    def _require_control_acts(self, assembler: Assembler) -> None:
        """An actuator may fail in some samples, so look until one is found in which it acts."""
        scenarios = self._scenarios
        if self._coupling.kind != "assembled":
            if anywhere(self._comm, self._coupling.entries.data):
                return
        elif not scenarios.problem._affine or scenarios.moves(assembler.storages):
            # It may act at other states than the starting ones, or later.
            if anywhere(self._comm, assembler.size):
                return
        else:
            for index in range(len(scenarios.problem.ensemble)):
                if anywhere(self._comm, assembler(scenarios.typical([index]))):
                    return
        raise ProblemError(
            "The residual never uses the control: its term is zero on every unknown. Check "
            "that its measure's tag marks some cells or facets, away from the Dirichlet dofs."
        )

    def _require_cost_where_control_acts(self, form: ufl.Form, assembler: Assembler) -> None:
        comm, scenarios = self._comm, self._scenarios
        if not scenarios.controls.idle.total:
            return
        idle, copies = scenarios.states.through(scenarios.controls.idle)
        at_idle = Assembler(form, (scenarios.states.interior, idle), scenarios.inputs)
        sizes = (largest(comm, own(self._typical)) for own in (at_idle, assembler))
        if next(sizes) > 1e-12 * next(sizes) or anywhere(comm, copies.nnz):
            raise ProblemError(
                "The control acts at dofs that the cost does not see, so it is not bounded "
                "there. Let the cost cover the whole region where the control acts."
            )

    def _source_term(self) -> Term:
        """Minus the residual at the Dirichlet values, with the unknowns at zero."""
        scenarios, comm = self._scenarios, self._comm
        problem, states, controls = scenarios.problem, scenarios.states, scenarios.controls.unknowns
        nothing = np.zeros(states.unknowns.size)

        def lifted(inputs: Inputs) -> tuple[Inputs, Array]:
            return _lifted(scenarios, scenarios.moved(inputs, None, previous=nothing))

        typical, values = lifted(self._typical)
        is_lifted = states.random_values or anywhere(comm, np.append(states.unknowns.fixed, values))
        zero = [*problem._states, *problem._previous] * (not is_lifted)
        zero += [problem.control] * (not anywhere(comm, controls.fixed))
        form = forms.at_zero(problem.residual, zero)
        assembler = Assembler(form, [states.interior], scenarios.inputs)
        assembler.scale = -self.sign
        if not states.random_values:
            term = self._term("source", form, assembler, typical)
            if term.kind != "assembled":  # whose last coefficient is 1
                last = np.eye(1, term.entries.shape[1], term.entries.shape[1] - 1)
                term.entries += sparse.csr_array(values[:1].T) @ sparse.csr_array(last)
                return term
        else:
            scenarios.in_lanes("source", assembler, typical)

        def assemble(inputs: Inputs) -> Array:
            inputs, values = lifted(inputs)
            return assembler(inputs) + values

        return replace(Term.assembled(assembler), coefficients=assemble)


def _lifted(scenarios: Scenarios, inputs: Inputs) -> tuple[Inputs, Array]:
    """Some inputs with no control, and states that are zero but for their Dirichlet values."""
    states = scenarios.states
    inputs = scenarios.moved(inputs, None, np.zeros(scenarios.controls.unknowns.size))
    values = np.zeros((inputs.count, states.unknowns.size))
    values[:, states.prescribed] = states.boundary(inputs)
    return scenarios.moved(inputs, values if states.random_values else values[0]), values


def _require_finite(indices: Array, name: str, values: Array) -> None:
    finite = np.isfinite(values).all(axis=-1)
    if not finite.all():
        raise ProblemError(
            f"The {name} of sample {indices[np.argmin(finite)]} is NaN or infinite. Check that "
            "the residual is defined for that sample's values."
        )
