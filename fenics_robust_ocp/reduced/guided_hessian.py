"""What all Hessians share: the risk's curvature, and the cheap stand-ins that guide optimisers."""

from contextlib import AbstractContextManager
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from ..linalg.lanczos import Operator
from ..optimisers.bundle import inverse_beside_one
from ..optimisers.seam import Controls, Terms
from ..preconditioner.deflation import deflated, representatives
from ..runtime.parallel import Array, total
from ..statement.risk import Curvature

_MOST_ROWS, _MOST_ROW_ENTRIES = 300, 30_000_000
_FEWEST_REPRESENTATIVES, _MOST_REPRESENTATIVES = 16, 64
GUIDING = 0.01  # the accuracy of a product that only shapes a preconditioner


@dataclass(frozen=True)
class GuidedHessian:
    """``beta R + misfit + G' W G``, plus ``terms`` and ``shift`` times the norm. See `Hessian`.

    The misfit is the Hessian of ``slopes @ losses`` and of the variance term. W is the risk's
    curvature, and row i of G is the gradient of sample i's loss. While few samples have curvature,
    their rows are stored. Otherwise G is applied in the sweeps, and the rows of a few
    representatives serve the preconditioner.
    """

    controls: Controls
    preconditioner: Any
    beta: float
    gamma: float
    weights: Array
    slopes: Array | None
    curvature: Curvature
    shift: float = field(default=0.0, kw_only=True)
    terms: Terms = field(default_factory=Terms, kw_only=True)

    @property
    def _count(self) -> int:
        """How many samples a product visits."""
        raise NotImplementedError

    def _misfit(self, direction: Array, curved: bool = False, accuracy: float = 0.0) -> Array:
        """The product with the misfit, and if ``curved`` with ``G' W G`` too.

        The PDE solves may have the relative error ``accuracy``.
        """
        raise NotImplementedError

    def rows(self, wanted: Array) -> Array:
        """Some rows of G."""
        raise NotImplementedError

    def _of_a_few(self, chosen: Array, shares: Array) -> AbstractContextManager[Operator]:
        """A convex misfit of some samples."""
        raise NotImplementedError

    def _inner(self, accuracy: float) -> float:
        """That of the PDE solves. The inverse magnifies their errors by up to its condition."""
        top = self.preconditioner.top
        return accuracy / (1 + (1 + self.gamma) * top / self.beta) if top else 0.0

    def __call__(self, direction: Array, accuracy: float = 0.0) -> Array:
        """See `Hessian`."""
        product = self._misfit(
            direction, not self._few, self._inner(accuracy) if self._few else 0.0
        )
        product += self._of_cost(direction)
        terms: list[Operator] = [*self.terms.springs, *self.terms.bends, *self.terms.kinks]
        for term in terms:
            product += term(direction)
        if self._few and len(self._curved):
            rows, rates = self._gradients[0], np.zeros(len(self.weights))
            rates[self._curved] = total(self.controls.ranks.space, rows @ direction)
            product += self.curvature(rates)[self._curved] @ rows
        return product

    def _of_cost(self, direction: Array) -> Array:
        product = self.beta * self.controls.cost(direction)
        if self.shift:
            product += self.shift * self.controls.norm_matrix(direction)
        return product

    @cached_property
    def _curved(self) -> Array:
        sizes = self.curvature.sizes
        return np.flatnonzero(sizes > 1e-14 * sizes.max(initial=0))

    @property
    def _most(self) -> int:
        return max(2, min(_MOST_ROWS, _MOST_ROW_ENTRIES // self.controls.total))

    @property
    def _few(self) -> bool:
        return len(self._curved) <= self._most

    @cached_property
    def _gradients(self) -> tuple[Array, Array]:
        """The stored rows of G, and the curvature that each stands for."""
        wanted, sizes = self._curved, self.curvature.sizes[self._curved]
        if not self._few:
            wanted, shares = representatives(self.curvature.sizes, self._most // 2)
            sizes = shares * sizes.sum()
        return self.rows(wanted), sizes

    @cached_property
    def stiff(self) -> Array:
        """See `Hessian`. It has the rows of the other terms too."""
        found = [np.zeros((0, self.controls.cost.rows)), *self.terms.rows]
        found += [own.stiff for own in self.terms.kinks]
        if len(self._curved) > 1:
            rows, sizes = self._gradients
            found.append(np.sqrt(sizes)[:, None] * (rows - sizes @ rows / sizes.sum()))
        return np.vstack(found)

    def plus(self, terms: Terms) -> Self:
        """See `Hessian`."""
        if terms.shift:
            self.preconditioner.prepare(self.beta, self.gamma)
        return replace(self, terms=terms)

    @property
    def _weight(self) -> float:
        """That of the norm's matrix in the preconditioner."""
        return self.beta + self.shift + self.terms.shift

    def _stiff_product(self, direction: Array) -> Array:
        return total(self.controls.ranks.space, self.stiff @ direction) @ self.stiff

    def shifted(self, shift: float) -> Self:
        """See `Hessian`."""
        if not shift:
            return self
        self.preconditioner.prepare(self.beta, self.gamma)  # for every smaller shift too
        return replace(self, shift=shift)

    def inverse(self, free: Array | None = None) -> Operator:
        """See `Hessian`. The stiff rows come in by Woodbury's formula."""
        base, ranks = self.soft_inverse(free), self.controls.ranks
        if not len(self.stiff):
            return lambda residual: ranks.agree(base(residual))
        solved = base(self.stiff)
        solve = inverse_beside_one(total(ranks.space, self.stiff @ solved.T))
        return lambda r: ranks.agree(base(r) - solve(total(ranks.space, solved @ r)) @ solved)

    def soft_inverse(self, free: Array | None) -> Operator:
        """See `Hessian`."""
        base = self.preconditioner.inverse(self._weight, self.gamma, free)
        mask = 1.0 if free is None else free
        return lambda r: mask * np.array([*map(base, np.atleast_2d(mask * r))]).reshape(r.shape)

    def model(self, direction: Array) -> Array:
        """See `Hessian`."""
        resolvents, least, factor = self.preconditioner.model(self._weight, self.gamma)
        of_cost = least * self.controls.norm_matrix(direction)
        return self.controls.ranks.agree(factor * resolvents.misfit(direction) + of_cost)

    def model_inverse(self, free: Array, stiffness: Array | float = 0.0) -> Operator:
        """See `Hessian`."""
        resolvents, least, factor = self.preconditioner.model(self._weight, self.gamma)
        if not np.isscalar(stiffness):
            free = free / np.sqrt(1 + stiffness / (least * self.controls.norm_matrix.diagonal()))
        resolve = resolvents.factorise(np.array([least / factor]), free)
        return lambda rows: resolve(rows).reshape(rows.shape) / least

    @property
    def rough(self) -> bool:
        """See `Hessian`."""
        return self.preconditioner.marching

    @property
    def can_strengthen(self) -> bool:
        """See `Hessian`."""
        return self._count >= 3 * _FEWEST_REPRESENTATIVES

    def stronger(self, inverse: Operator, free: Array | None) -> Operator:
        """See `Hessian`. It deflates by the Hessian of a few samples."""
        slopes = self.weights if self.slopes is None else np.maximum(self.slopes, 0)
        count = np.clip(self._count // 16, _FEWEST_REPRESENTATIVES, _MOST_REPRESENTATIVES)
        scale = np.sqrt(self.controls.norm_matrix.diagonal()) * (1 if free is None else free)
        with self._of_a_few(*representatives(slopes + self.gamma * self.weights, count)) as misfit:

            def product(direction: Array) -> Array:
                return misfit(direction) + self._stiff_product(direction) + self._of_cost(direction)

            return deflated(inverse, product, scale, self.controls.ranks)
