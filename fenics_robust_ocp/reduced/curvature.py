"""A Hessian, with the cheap stand-ins that guide the minimisation of its quadratic."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg

from ..linalg.lanczos import Operator
from ..optimisers.cg import Descent, Limits, conjugate_gradients
from ..preconditioner.deflation import deflated, representatives
from ..preconditioner.inverse_hessian import Preconditioner
from ..runtime.parallel import Array, total
from ..sweeps.fixed import Shared
from .objective import Objective

_FEWEST_REPRESENTATIVES, _MOST_REPRESENTATIVES = 16, 64


@dataclass(frozen=True)
class Curvature:
    """The Hessian of an objective, plus about ``stiff' stiff``.

    Attributes:
        objective: The objective.
        hessian: The true product, which costs PDE solves.
        preconditioner: For the objective's own Hessian.
        shared: The solvers of the fixed matrices.
        stiff: The directions in which a risk measure adds curvature, as rows; there may be none.
    """

    objective: Objective
    hessian: Operator
    preconditioner: Preconditioner
    shared: Shared
    stiff: Array

    def descend(
        self, start: Descent, limits: Limits, inverse: Operator, free: Array | None = None
    ) -> tuple[Descent, Operator]:
        """Run CG, and strengthen its preconditioner if need be. Returns the one that it used."""
        worthwhile = self.objective.samples.count >= 3 * _FEWEST_REPRESENTATIVES
        first = conjugate_gradients(
            self.hessian, inverse, start, self.shared, limits, free, worthwhile
        )
        if not first.outliers:
            return first, inverse
        inverse, earlier = self._deflated(inverse, free), first.errors[:-1]
        rest = replace(
            limits,
            rtol=limits.goal(first.errors),
            reduction=0.0,
            max_it=limits.max_it - len(earlier),
        )
        start = Descent(first.control, first.gradient)
        second = conjugate_gradients(self.hessian, inverse, start, self.shared, rest, free)
        return replace(second, errors=earlier + second.errors), inverse

    def inverse(self, free: Array | None = None) -> Operator:
        """The preconditioner on the free unknowns, stiff directions included."""
        base = self.preconditioner.inverse(self.objective.beta, self.objective.gamma, free)
        return self._woodbury(base, np.array([base(row) for row in self.stiff]))

    def model(self, control: Array) -> Array:
        """The surrogate's Hessian times a vector, at no PDE solves with the samples."""
        beta = self.objective.beta
        resolvents, factor = self.preconditioner.model(beta, self.objective.gamma)
        product = factor * resolvents.misfit(control) + beta * self.shared.norm_matrix(control)
        return self.shared.system.ranks.agree(product + self._stiff_product(control))

    def model_inverse(self, free: Array) -> Operator:
        """The exact inverse of `model` on the free unknowns."""
        beta = self.objective.beta
        resolvents, factor = self.preconditioner.model(beta, self.objective.gamma)
        resolve = resolvents.factorise(np.array([beta / factor]), free)
        solved = resolve(self.stiff) / beta if len(self.stiff) else self.stiff
        return self._woodbury(lambda residual: resolve(residual)[0] / beta, solved)

    def _stiff_product(self, control: Array) -> Array:
        return total(self.shared.system.ranks.space, self.stiff @ control) @ self.stiff

    def _woodbury(self, base: Operator, solved: Array) -> Operator:
        ranks = self.shared.system.ranks
        if not len(solved):
            return lambda residual: ranks.agree(base(residual))
        values, vectors = linalg.eigh(total(ranks.space, self.stiff @ solved.T))
        rows = (vectors / np.sqrt(1 + np.maximum(values, 0))).T @ solved
        return lambda r: ranks.agree(base(r) - total(ranks.space, rows @ r) @ rows)

    def _deflated(self, inverse: Operator, free: Array | None) -> Operator:
        objective, system = self.objective, self.shared.system
        slopes = system.weights if objective.slopes is None else np.maximum(objective.slopes, 0)
        count = np.clip(
            objective.samples.count // 16, _FEWEST_REPRESENTATIVES, _MOST_REPRESENTATIVES
        )
        few = objective.samples.subset(
            *representatives(slopes + objective.gamma * system.weights, count)
        )
        hessian = Objective(few, objective.beta, objective.gamma).hessian
        scale = np.sqrt(self.shared.norm_matrix.diagonal()) * (1 if free is None else free)
        try:
            return deflated(
                inverse, lambda x: hessian(x) + self._stiff_product(x), scale, system.ranks
            )
        finally:
            few.release()
