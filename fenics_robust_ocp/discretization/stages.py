"""The stages of a step: the blocks of the state, in an order in which they can be solved.

A block's equation may hold other blocks. Those that hold each other, directly or not, form one
stage. That is the block triangular form of the Jacobian (Duff and Reid), read from the forms.
"""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import ufl
from scipy import sparse
from scipy.sparse import csgraph

from ..backends.nullspace import pins_of
from ..backends.protocol import Factors
from ..runtime.parallel import Array, anywhere, together, total
from ..spaces.views import storage_of
from ..statement import forms
from .assembly import Assembler
from .nullspace import held_by_springs, require_kernel
from .scenarios import Scenarios
from .snapshot import Inputs
from .terms import Term, matrix_term


class Stage:
    """Some blocks of the state and their equations. Collective over all the ranks.

    Args:
        scenarios: The inputs of the forms.
        blocks: The numbers of the blocks, rising.
        jacobian: The derivative of the whole residual in the state.
        null: The `null_vectors`.
        sign: The `sign` that it must have, if any.

    Attributes:
        unknowns: Those of its blocks.
        places: Where they lie among the state's.
        prescribed: Whether each has a Dirichlet value that is random, moves or is the control.
        sign: One that makes the operator's diagonal positive, if that is possible.
        signs: Those that the residual's own diagonal has.
        flips: What turns the rows of the operator into those of the whole operator.
        operator: The derivative of ``sign * residual`` in its own unknowns, plus any springs.
        nullspace: Its null space, which may be empty.
        lower: The whole operator's entries in the stages before it, if it holds any.
        defect: Unless it is linear, regular and steady, assembles ``-sign * residual``.
        linear: Whether the residual is affine in its own unknowns.
        shared: Whether nothing random reaches it, so that all samples have the same values.
        typical: The first sample's operator.
        symmetric: Whether the operators looked at are symmetric.
        always_symmetric: Whether every member of the family is.
    """

    def __init__(
        self,
        scenarios: Scenarios,
        blocks: Sequence[int],
        jacobian: ufl.Form,
        null: Array,
        sign: float | None = None,
    ) -> None:
        problem, dofs, inputs = scenarios.problem, scenarios.states, scenarios.inputs
        self.blocks, self._functions = tuple(blocks), [problem._states[k] for k in blocks]
        self.unknowns, self.places = dofs.unknowns.of_blocks(blocks)
        self.prescribed, self._dofs = dofs.prescribed[self.places], dofs
        self.shared = not scenarios.differs(map(storage_of, self._functions))
        residual, rows = _part(problem.residual, blocks), self._rows(scenarios)
        self.linear = forms.degree(residual, self._functions) <= 1
        with together(problem.comm):
            form = _part(jacobian, blocks, blocks)
            numbers = np.flatnonzero(total(rows.comm, null[0][:, self.places].any(axis=1)))
            vectors, duals = null[:, numbers][..., self.places]
            picks = problem._ranks.agree(pins_of(vectors, rows.comm))
            diagonal = self.unknowns.identity(self.prescribed | picks.any(axis=0))
            diagonal.data *= self.prescribed[diagonal.row]
            assembler = Assembler(form, (rows, rows), inputs, constant=diagonal)
            if sign is None and not problem._affine and scenarios.varies(form, problem._controls):
                scenarios.temper(lambda own: assembler.matrix(own).diagonal())
            first = assembler.matrix(scenarios.typical([0]))
            free = first.diagonal()[~self.prescribed]
            self.signs = {own for own in (-1.0, 1.0) if anywhere(rows.comm, own * free > 0)}
            assembler.scale = self.sign = sign or sign_of([self])
            self.nullspace = held_by_springs(vectors, duals, picks, self.sign * first)
            del first
            diagonal.data += problem._ranks.agree(self.nullspace.springs).sum(axis=0)[diagonal.row]
            self.flips = np.ones(self.unknowns.size)
            self.operator = matrix_term(scenarios, "operator", self.blocks, form, assembler)
            self.lower: Term | None = None
            if not problem._affine or problem.time is not None or problem._nullspace:
                self.defect = scenarios.in_lanes("residual", Assembler(residual, [rows], inputs))
                self.defect.scale = -self.sign
            last = (len(problem.ensemble) - 1) * (not self.operator.shared)
            each = scenarios.through_time(np.unique([0, (last + 1) // 2, last]))
            looked_at = np.vstack([*map(self.operator.coefficients, each)])
        self._null = dict(zip(numbers, vectors, strict=True))
        self._looked_at = looked_at.copy() if self._null else looked_at[:0].copy()
        looked_at = np.nan_to_num(looked_at[: 1 if self.operator.fixed else None], False, 0, 0, 0)
        member = self.operator.family.matrix
        self.typical = member(looked_at[0])
        self.symmetric = all(member(row).is_symmetric() for row in looked_at)
        self.always_symmetric = self.symmetric and self._is_always_symmetric()

    def link(self, scenarios: Scenarios, jacobian: ufl.Form, sign: float) -> None:
        """Make it one of several stages, whose whole operator has some sign."""
        self.flips = np.where(self.prescribed, 1, self.sign * sign)
        others = [k for k in range(len(scenarios.problem._states)) if k not in self.blocks]
        if not (form := _part(jacobian, self.blocks, others)).empty():
            axes = self._rows(scenarios), scenarios.states.interior
            assembler = Assembler(form, axes, scenarios.inputs)
            assembler.scale, key = sign, (self.blocks, "lower")
            self.lower = matrix_term(scenarios, "operator", key, form, assembler)

    def _rows(self, scenarios: Scenarios) -> Any:
        """The free unknowns, for forms whose arguments count the blocks of the whole state."""
        own, whole = self.unknowns.without(self.prescribed), scenarios.states.unknowns
        numbers, ties = (dict(zip(self.blocks, of, strict=True)) for of in (own.numbers, own.ties))
        every = range(len(whole.spaces))
        return own.renumbered(whole.spaces, [*map(numbers.get, every)], [*map(ties.get, every)])

    def _is_always_symmetric(self) -> bool:
        if (family := self.operator.family).plain:
            return False
        sizes = abs(family.entries).sum(axis=0)  # so that no coefficient's term hides the others
        generic = np.random.default_rng(0).uniform(1, 2, family.terms)
        generic /= 1 if self.operator.fixed else np.where(sizes > 0, sizes, 1)
        return family.matrix(generic).is_symmetric()

    def require_kernel(self) -> None:
        """Refuse vectors of the null space that the operators looked at do not cancel."""
        require_kernel(self.nullspace, self._null, self.operator.family, self._looked_at)

    def solving(self, factors: Factors, coefficients: Array) -> Factors:
        """What solves its equations, from the factors of some of its operators."""
        sides = 2 - self.always_symmetric
        return self.nullspace.around(factors, self.operator.family, coefficients, sides)

    def at(self, inputs: Inputs, rows: Array) -> Inputs:
        """Some inputs with other values of its unknowns."""
        return inputs.having(self._functions, partial(self.unknowns.expand, rows))

    def boundary(self, inputs: Inputs) -> Array:
        """The values of its prescribed unknowns, in a row for each sample."""
        mine = np.zeros(len(self._dofs.prescribed), bool)
        mine[self.places] = True
        return self._dofs.boundary(inputs)[:, mine[self._dofs.prescribed]]


def sign_of(stages: Sequence[Stage]) -> float:
    """One that makes the diagonal of some stages positive, if that is possible."""
    return -1.0 if set().union(*(own.signs for own in stages)) == {-1.0} else 1.0


def stages_of(scenarios: Scenarios, jacobian: ufl.Form, null: Array) -> list[Stage]:
    """The stages in their order; a single one if the blocks cannot be cut. Collective."""
    count, unknowns = len(scenarios.problem._states), scenarios.states.unknowns
    holds = np.zeros((count, count), bool)
    for row, form in enumerate(_part(scenarios.problem.residual, [k]) for k in range(count)):
        holds[row] = [forms.degree(form, [state]) > 0 for state in scenarios.problem._states]
    for z in null[0]:  # its multiplier joins all the blocks in which it lies
        lies = total(unknowns.comm, np.bincount(unknowns.blocks, z != 0, count)) > 0
        holds |= np.outer(lies, lies)
    reaches = np.isfinite(csgraph.shortest_path(sparse.csr_array(holds)))
    # Blocks of one stage reach the same ones, and a later stage reaches more than those it holds.
    groups = {tuple(np.flatnonzero(own).tolist()) for own in reaches & reaches.T}
    order = sorted(groups, key=lambda blocks: (reaches[blocks[0]].sum(), blocks))
    if len(order) == 1 or not all(
        unknowns.of_blocks(own)[0].total and not _part(jacobian, own, own).empty() for own in order
    ):
        return [Stage(scenarios, range(count), jacobian, null)]
    stages = [Stage(scenarios, blocks, jacobian, null) for blocks in order]
    with together(scenarios.problem.comm):
        for stage in stages:
            stage.link(scenarios, jacobian, sign_of(stages))
    return stages


def _part(form: ufl.Form, *blocks: Sequence[int]) -> ufl.Form:
    """The terms whose test function, and perhaps trial function, lie in some blocks."""
    parts = (
        part
        for part in forms.blocks_of(form)
        if all((own.part() or 0) in wanted for own, wanted in zip(part.arguments(), blocks))
    )
    return ufl.Form([term for part in parts for term in part.integrals()])
