"""The KKT system of an H1 control, restricted to G-perp, and its preconditioners.

With K the control operator, E maps (yh, u, ph) to ``y_i = A_i^-1 K yh``, u and
``p_i = A_i^-1 K ph``. Then ``S_OP = E' S E`` has three blocks of one state's size:

    [ H   0       J ]        J = K E[A^-1] K
    [ 0   beta K  -J ]       H = K ((1 + gamma) E[A^-1 O A^-1] - gamma E[A^-1] O E[A^-1]) K
    [ J   -J      0 ]
"""

from collections import deque
from functools import cached_property

from petsc4py import PETSc

import numpy as np

from ..linalg.lanczos import Operator
from ..linalg.shells import (
    Layout,
    block_of,
    join,
    original_errors,
    set_writer,
    shell_matrix,
    writing,
)
from ..linalg.sparse import Matrix
from ..runtime.parallel import Array, anywhere
from ..sweeps.fixed import Shared
from ..sweeps.response import mean_of, stashing
from ..sweeps.samples import Group, Samples
from .chebyshev import chebyshev, upper_bound
from .dense import dense_inverse
from .theory import riesz_factor


class Restriction:
    """The blocks of S_OP.

    A control operator ``B = theta R`` is brought to the paper's form by ``K = |theta| R`` and
    ``beta / |theta|`` in place of beta; ``sign`` is that of theta.
    """

    def __init__(self, samples: Samples, shared: Shared, beta: float, gamma: float) -> None:
        self.samples, self.system, self.gamma = samples, samples.system, gamma
        factor = riesz_factor(shared)
        assert factor is not None and self.system.fixed_source is not None
        self._source = self.system.fixed_source
        self.sign, self.beta = float(np.sign(factor)), beta / abs(factor)
        self.riesz = abs(factor) * self.system.cost.hessian
        self.riesz_inverse: Operator = lambda x: shared.norm_inverse(x) / abs(factor)
        self._cost_slope = beta * self.system.cost.slope
        self.layouts = (Layout(self.system.ranks, self.system.states.size),) * 3
        # The nest asks for J yh after H yh, and for J ph twice. Remembering those saves two of
        # six sweeps.
        self._recent: deque[tuple[Array, Array]] = deque(maxlen=3)

    def j(self, x: Array) -> Array:
        """J x, in one sweep."""
        for known, product in self._recent:
            if not anywhere(self.system.ranks.world, known != x):
                return product
        return self._remember(x, self.samples.mean_solve(self.riesz(x)))

    def h(self, x: Array) -> Array:
        """H x, in two sweeps, which give J x as well."""
        forcing, gamma, loss = self.riesz(x), self.gamma, self.system.loss.hessian
        first, again = stashing(lambda group: group.solve(forcing))
        mean = mean_of(self.samples, first)
        self._remember(x, mean)
        shift = gamma / (1 + gamma) * mean
        adjoint = mean_of(self.samples, lambda group: group.solve(loss(again(group) - shift)))
        return (1 + gamma) * self.riesz(adjoint)

    def _remember(self, x: Array, mean: Array) -> Array:
        self._recent.append((x.copy(), self.riesz(mean)))
        return self._recent[-1][1]

    def matrix(self) -> PETSc.Mat:
        """S_OP, as a MatNest of shells."""
        layout = self.layouts[0]
        h, j = shell_matrix("H", layout, layout, self.h), shell_matrix("J", layout, layout, self.j)
        minus_j = shell_matrix("J", layout, layout, lambda x: -self.j(x))
        cost = shell_matrix("Cost", layout, layout, lambda u: self.beta * self.riesz(u))
        blocks = [[h, None, j], [None, cost, minus_j], [j, minus_j, None]]
        nest = PETSc.Mat().createNest(blocks, comm=self.system.ranks.world)
        nest.assemble()
        return nest

    def rhs(self) -> PETSc.Vec:
        """E' times the KKT right-hand side."""
        loads = (-self.system.loss.slope, self._source)
        target, source = (self.riesz(self.samples.mean_solve(load)) for load in loads)
        return join(self.layouts, (target, -self.sign * self._cost_slope, source))

    def start(self, control: Array, rtol: float) -> PETSc.Vec:
        """A control with its own state and adjoint, so that a good one leaves a small residual."""
        state = self.sign * control + self.riesz_inverse(self._source)
        load = self.riesz(self.samples.mean_solve(-self.system.loss.slope)) - self.h(state)
        return join(self.layouts, (state, self.sign * control, self._solve_j(load, rtol / 10)))

    def _solve_j(self, load: Array, rtol: float) -> Array:
        """CG, at one sweep a step. It only serves a starting guess, so it may stop short."""
        layout = self.layouts[0]
        matrix, rhs = shell_matrix("J", layout, layout, self.j), join([layout], [load])
        ksp, x = PETSc.KSP().create(matrix.comm), rhs.duplicate()
        ksp.setOperators(matrix)
        ksp.setType(PETSc.KSP.Type.CG)
        ksp.setNormType(PETSc.KSP.NormType.UNPRECONDITIONED)
        ksp.setTolerances(rtol=min(rtol, 0.1), atol=0, max_it=100)
        set_writer(ksp.getPC(), "MeanJ", layout, writing(self.mean_j_inverse))
        with original_errors():
            ksp.solve(rhs, x)
        return block_of([layout], x, 0)

    @cached_property
    def mean_operator(self) -> Matrix:
        """A_0, the mean of the A_i."""
        return self.system.operator.matrix(self.samples.moments().operator)

    def mean_j_inverse(self, x: Array) -> Array:
        """The inverse of J, with A_0 in place of every A_i."""
        return self.riesz_inverse(self.mean_operator(self.riesz_inverse(x)))

    def extension(self) -> PETSc.Mat:
        """E, as a shell from this system's vectors to the KKT system's."""
        ranks, size, count = self.system.ranks, self.system.states.size, len(self.samples.indices)
        small, large = self.layouts[0], Layout(ranks, size, count)

        def extend(entries: Array) -> Array:
            state, control, adjoint = (small.read(part) for part in np.split(entries[0], 3))
            parts = self._spread(state), small.entries(self.sign * control), self._spread(adjoint)
            return np.concatenate([part.ravel() for part in parts])

        def restrict(entries: Array) -> Array:
            states, control, adjoints = np.split(
                entries[0], [large.owned, large.owned + small.owned]
            )
            parts = (
                self._collect(large.read(states)),
                self.sign * control,
                self._collect(large.read(adjoints)),
            )
            return np.concatenate([small.entries(part) for part in parts])

        rows, columns = (
            Layout(ranks, 2 * large.owned + small.owned, 1),
            Layout(ranks, 3 * small.owned, 1),
        )
        return shell_matrix("Extension", rows, columns, extend, restrict)

    def _spread(self, x: Array) -> Array:
        forcing, rows = self.riesz(x), np.empty((len(self.samples.indices), len(x)))

        def visit(group: Group) -> None:
            rows[group.rows] = group.solve(forcing)

        self.samples.sweep(visit)
        return rows

    def _collect(self, rows: Array) -> Array:
        def visit(group: Group, summed: Array) -> None:
            summed += group.solve(rows[group.rows]).sum(axis=0)

        return self.riesz(self.samples.sweep(visit, rows.shape[1])[0])


def block_inverses(
    method: str, blocks: Restriction, shared: Shared, steps: int | None
) -> tuple[Operator, Operator, Operator]:
    """The inverse of ``diag(B1, beta K, B3)``, where ``B1 = H + beta J`` and ``B3 = J / beta``.

    "op" takes it exactly, "opm" with the mean operator A_0 in place of every A_i, and "opc"
    improves from there by Chebyshev steps. The solves in ``blocks`` may be inexact.
    """
    system, beta, riesz_inverse = blocks.system, blocks.beta, blocks.riesz_inverse
    size, ranks = system.states.size, system.ranks
    exact = (lambda x: blocks.h(x) + beta * blocks.j(x), lambda x: blocks.j(x) / beta)
    if method == "op":
        inverses = [dense_inverse(block, size, ranks.space) for block in exact]
    else:
        mean = blocks.mean_operator
        middle = shared.inverse(system.loss.hessian + beta * mean)
        inverses = [
            lambda x: riesz_inverse(mean(middle(mean(riesz_inverse(x))))),
            lambda x: beta * blocks.mean_j_inverse(x),
        ]
    if method == "opc":
        inverses = [
            chebyshev(block, inverse, upper_bound(block, inverse, size, ranks), steps)
            for block, inverse in zip(exact, inverses, strict=True)
        ]
    return inverses[0], lambda x: riesz_inverse(x) / beta, inverses[1]
