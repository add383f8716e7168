"""A matrix or a vector of the problem, as a function of the sample, the step and the variables."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from scipy import sparse

from ..errors import ProblemError
from ..linalg.sparse import Family, Matrices, Matrix, multiply_rows
from ..runtime.parallel import Array, anywhere, total
from ..spaces.views import sharing, storage_of
from ..statement import forms
from .assembly import Assembler
from .linear_map import probe_map
from .scenarios import Scenarios
from .snapshot import Inputs

_LARGE = 100_000  # entries


@dataclass(eq=False)
class Term:
    """One form, with a row of *coefficients* for each sample.

    Those of a vector are its entries, and those of a matrix pick a member of its `family`.

    Attributes:
        name: What it is, for messages.
        key: Tells it from the other terms of a problem.
        coefficients: From the inputs of some samples to one row each.
        size: The length of a row on this rank.
        shared: Whether it is the same for all samples.
        varies: Whether it depends on the state or the control.
        runs: For each step, the first one since which it has been the same.
        family: Its matrices.
        fixed: The matrix, if there is but one.
    """

    name: str
    key: Any
    coefficients: Callable[[Inputs], Array]
    size: int
    shared: bool
    varies: bool
    runs: Array
    family: Any = None
    fixed: Matrix | None = None

    def matrices(self, coefficients: Array | None) -> Matrices:
        """The members of its family with some coefficients."""
        return Matrices(self.fixed or self.family, coefficients)

    def require_finite(self, rows: Array, comm: MPI.Intracomm, name: Callable[[Any], str]) -> Array:
        """Refuse coefficients that are not, given the name of the sample at each position."""
        if (lost := total(comm, ~np.isfinite(rows).all(axis=1))).any():
            raise ProblemError(
                f"The {self.name} of {name(np.argmax(lost > 0))} is NaN or infinite. Check that "
                "the form is defined for that sample's values."
            )
        return rows


def assembled(scenarios: Scenarios, name: str, key: Any, assembler: Assembler) -> Term:
    """The term that an assembler makes anew for each sample."""
    read = assembler.storages
    traits = not scenarios.differs(read), scenarios.is_variable(read), scenarios.runs(read)
    return Term(name, (name, key), assembler, assembler.size, *traits)


def matrix_term(
    scenarios: Scenarios,
    name: str,
    key: Any,
    form: ufl.Form,
    assembler: Assembler,
    typical: Inputs | None = None,
) -> Term:
    """A matrix by its cheapest route. Collective.

    Its coefficients are the number 1 if it is fixed, the random values and 1 if it is affine in
    those, and otherwise its entries.
    """
    term, pattern = assembled(scenarios, name, key, assembler), assembler.pattern
    typical = typical or scenarios.typical([0] if term.shared else [0, -1])
    if term.varies or (found := _shortcut(scenarios, form, assembler, typical)) is None:
        scenarios.in_lanes(name, assembler, typical)
        return replace(term, family=Family(pattern))
    entries, term.coefficients = found
    if len(kept := np.flatnonzero(np.diff(entries.indptr))) < assembler.size:
        # Entries that vanish for every sample, as across a right angle, need no fill.
        local, entries = pattern.local, entries[kept]
        indptr = np.searchsorted(kept, local.indptr)
        local = sparse.csr_array((np.ones(len(kept)), local.indices[kept], indptr), local.shape)
        pattern = Matrix(local, pattern.columns, scenarios.comm)
    term.family, term.size = Family(pattern, entries), entries.shape[1]
    term.fixed = term.family.matrix(np.ones(1)) if term.shared else None
    return term


def vector_route(
    scenarios: Scenarios, form: ufl.Form, assembler: Assembler, typical: Inputs
) -> Callable[[Inputs], Array]:
    """The cheapest way to the rows of a vector in which only data vary."""
    if (found := _shortcut(scenarios, form, assembler, typical)) is None:
        return scenarios.in_lanes("source", assembler, typical)
    return lambda inputs: multiply_rows(found[0], found[1](inputs))


def _shortcut(
    scenarios: Scenarios, form: ufl.Form, assembler: Assembler, typical: Inputs
) -> tuple[sparse.csr_array, Callable[[Inputs], Array]] | None:
    """For a form that is fixed or affine in the random inputs: a map of those and 1, and they."""
    problem, read = scenarios.problem, assembler.storages
    used = [target for target in scenarios.random if storage_of(target) in read]
    if scenarios.moves(read):
        return None
    if not used:
        entries = sparse.csr_array(assembler(typical.having((), (), 1)).T)
    elif scenarios.comm.size > 1 or forms.degree(form, sharing(forms.inputs_of(form), *used)) > 1:
        return None
    else:
        # A map pays when it takes fewer assemblies than half of a rank's samples would.
        budget = len(problem.ensemble) // (2 * problem._ranks.samples.size)
        budget *= len(np.unique(scenarios.runs(map(storage_of, used))))
        if problem._mesh.topology.dim == 3 and assembler.size > _LARGE:
            budget //= 10  # since lanes are that much faster, and such a map takes much memory
        if (entries := probe_map(assembler, used, typical, budget)) is None:
            return None
    if anywhere(scenarios.comm, ~np.isfinite(entries.data)):
        raise ProblemError(
            "The residual is NaN or infinite. Check the Functions in it and the Dirichlet "
            f"values{', and that TimeSteps has its dt' * bool(problem.time)}."
        )
    return entries, _with_one(list(map(storage_of, used)))


def _with_one(storages: Sequence[Any]) -> Callable[[Inputs], Array]:
    return lambda inputs: np.hstack([*map(inputs.read, storages), np.ones((inputs.count, 1))])
