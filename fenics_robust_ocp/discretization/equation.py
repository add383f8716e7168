"""The state equation of every sample: ``A_i y_i = B_i u + f_i``."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import ufl
from scipy import sparse

from ..errors import ProblemError
from ..linalg.sparse import Family, Matrix, everywhere, multiply_rows, starts
from ..runtime.parallel import Array, anywhere, largest, together
from ..statement import forms
from ..statement.problem import Problem
from .assembly import MatrixAssembler, VectorAssembler
from .roles import ControlDofs, StateDofs
from .snapshot import Inputs
from .terms import Term, build_term
from .unknowns import dirichlet_values


@dataclass
class SampleData:
    """What differs between some samples.

    Attributes:
        operator: The coefficients of each A_i in its family.
        coupling: Those of each B_i.
        source: Each f_i, or the one vector f.
    """

    operator: Array
    coupling: Array
    source: Array


class Equation:
    """The three terms, each by its cheapest route. The attributes are described at `System`.

    Construction needs the inputs borrowed. It is collective over one copy of the mesh.

    No closure here holds ``self``: a reference cycle would keep the assemblers' communicators
    alive until the garbage collector runs, and MPI has few of them.
    """

    def __init__(
        self, problem: Problem, inputs: Inputs, states: StateDofs, controls: ControlDofs
    ) -> None:
        self._problem, self._inputs, self._comm = problem, inputs, problem._ranks.space
        self._states, self._controls = states, controls
        self._first = self._rows(np.array([0]))
        inputs.load(self._first, 0)

        by_state = forms.derivative(problem.residual, problem.state)
        assembler = MatrixAssembler(by_state, states.unknowns, states.unknowns)
        diagonal = assembler.pattern.diagonal()
        negative = anywhere(self._comm, diagonal < 0) and not anywhere(self._comm, diagonal > 0)
        self.sign = -1.0 if negative else 1.0
        self._operator, self.operator = self._matrix_term(by_state, assembler, self.sign, True)

        by_control = forms.derivative(problem.residual, problem.control)
        assembler = MatrixAssembler(by_control, states.unknowns, controls.unknowns)
        self._coupling, self.coupling = self._matrix_term(by_control, assembler, -self.sign, False)
        is_fixed = self._coupling.kind == "fixed"
        self.fixed_coupling = self.coupling.matrix(np.ones(1)) if is_fixed else None
        self._require_cost_where_control_acts(by_control, assembler)
        self._require_control_acts(assembler)

        self._source = self._source_term()
        is_fixed = self._source.kind == "fixed"
        self.fixed_source = self._source.entries @ np.ones(1) if is_fixed else None

    def load(self, indices: Array) -> SampleData:
        """Make or assemble the data of some samples. Collective over one copy of the mesh."""
        rows = self._rows(indices)
        source = self.fixed_source
        if source is None:
            source = self._source.coefficients(rows)
            if self._source.kind == "affine":
                source = multiply_rows(self._source.entries, source)
        coupling = self._coupling.coefficients(rows)
        data = SampleData(self._operator.coefficients(rows), coupling, source)
        with together(self._comm):
            if self._operator.kind == "assembled":
                _require_finite(indices, "operator", data.operator)
            if self._coupling.kind == "assembled":
                _require_finite(indices, "control operator", coupling)
            _require_finite(indices, "source", source)
        return data

    def is_always_symmetric(self) -> bool:
        """Whether every member of the operator's family is known to be symmetric."""
        if self._operator.kind == "assembled":
            return False
        generic = np.random.default_rng(0).uniform(1, 2, self.operator.terms)
        if self._operator.kind == "affine":  # so that no coefficient's term drowns the others
            sizes = abs(self.operator.entries).sum(axis=0)
            generic /= np.where(sizes > 0, sizes, 1)
        return self.operator.matrix(generic).is_symmetric()

    def _rows(self, indices: Array) -> list[Array]:
        with together(self._comm):
            return self._problem.ensemble._rows(indices)

    def _term(
        self, assemble: Callable[[], Array], form: ufl.Form, rows: Array, **how: bool
    ) -> Term:
        ensemble = self._problem.ensemble
        self._inputs.load(self._first, 0)
        # A map pays when it takes fewer assemblies than half of a rank's samples would.
        budget = len(ensemble) // (2 * self._problem._ranks.samples.size)
        term = build_term(
            assemble, form, self._states.unknowns, rows, self._inputs, ensemble, budget, **how
        )
        if anywhere(self._comm, ~np.isfinite(term.entries.data)):
            raise ProblemError(
                "The residual is NaN or infinite. Check the Functions in it and the Dirichlet "
                "values."
            )
        return term

    def _matrix_term(
        self, form: ufl.Form, assembler: MatrixAssembler, sign: float, square: bool
    ) -> tuple[Term, Family]:
        pattern, comm, prescribed = assembler.pattern, self._comm, self._states.prescribed
        local = pattern.local
        rows = np.repeat(np.arange(pattern.rows), np.diff(local.indptr))
        factor, identity = sign * ~prescribed[rows], np.zeros(local.nnz)
        if square and self._states.random_values:
            factor *= ~everywhere(comm, prescribed)[local.indices]
            own = local.indices == rows + starts(comm, pattern.rows)[comm.rank]
            identity[own & prescribed[rows]] = 1
        term = self._term(lambda: factor * assembler() + identity, form, rows)
        # Entries that vanish for every sample, as across a right angle, need no fill.
        kept = np.flatnonzero(np.diff(term.entries.indptr))
        term.entries = term.entries[kept]
        indptr = np.searchsorted(kept, local.indptr)
        local = sparse.csr_array((np.ones(len(kept)), local.indices[kept], indptr), local.shape)
        return term, Family(Matrix(local, pattern.columns, comm), term.entries)

    def _require_control_acts(self, assembler: MatrixAssembler) -> None:
        """An actuator may fail in some samples, so look until one is found in which it acts."""
        if self._coupling.kind != "assembled":
            if anywhere(self._comm, self._coupling.entries.data):
                return
        else:
            for index in range(len(self._problem.ensemble)):
                self._inputs.load(self._rows(np.array([index])), 0)
                if anywhere(self._comm, assembler()):
                    return
        raise ProblemError(
            "The residual never uses the control: its term is zero on every unknown. Check "
            "that its measure's tag marks some cells or facets, away from the Dirichlet dofs."
        )

    def _require_cost_where_control_acts(self, form: ufl.Form, assembler: MatrixAssembler) -> None:
        comm, idle = self._comm, self._controls.idle
        if not idle.total:
            return
        at_idle = MatrixAssembler(form, self._states.unknowns, idle)
        for index in sorted({0, len(self._problem.ensemble) - 1}):
            self._inputs.load(self._rows(np.array([index])), 0)
            if largest(comm, at_idle()) > 1e-12 * largest(comm, assembler()):
                raise ProblemError(
                    "The control acts at dofs that the cost does not see, so it is not bounded "
                    "there. Let the cost cover the whole region where the control acts."
                )

    def _source_term(self) -> Term:
        """Minus the residual at the Dirichlet values, with the unknowns at zero."""
        problem, sign, prescribed = self._problem, self.sign, self._states.prescribed
        states, controls = self._states.unknowns, self._controls.unknowns
        lifted = self._states.random_values or anywhere(self._comm, states.fixed)
        offset = anywhere(self._comm, controls.fixed)
        zero = [problem.state] * (not lifted) + [problem.control] * (not offset)
        form = forms.at_zero(problem.residual, zero)
        assembler = VectorAssembler(form, states)

        def assemble() -> Array:
            if offset:
                controls.fill(problem.control, np.zeros(controls.size))
            values = dirichlet_values(problem.state, problem.bcs) if lifted else states.fixed
            return np.where(prescribed, values[states.dofs], -sign * assembler())

        always = self._states.random_values
        return self._term(assemble, form, np.arange(states.size), always_assemble=always)


def _require_finite(indices: Array, name: str, values: Array) -> None:
    finite = np.isfinite(values).all(axis=-1)
    if not finite.all():
        raise ProblemError(
            f"The {name} of sample {indices[np.argmin(finite)]} is NaN or infinite. Check that "
            "the residual is defined for that sample's values."
        )
