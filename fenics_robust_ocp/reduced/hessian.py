"""The Hessian of a Lagrangian, with its preconditioner and its model, for any kind of PDE."""

import copy
from contextlib import AbstractContextManager
from functools import cached_property
from typing import TYPE_CHECKING, Protocol

import numpy as np

from ..linalg.lanczos import Operator
from ..linalg.low_rank import gram_product, woodbury
from ..optimisers.qp.secants import Stiffened
from ..optimisers.seam import Model
from ..preconditioner.deflation import deflated, representatives
from ..preconditioner.fitted import Fitted
from ..runtime.parallel import Array
from ..sweeps.fixed import FixedMatrices
from .lagrangian import Lagrangian

if TYPE_CHECKING:
    from .point import ReducedPoint

_MOST_ROWS = 128  # of a risk's curvature, since each costs a solve and a preconditioning
_FEWEST_REPRESENTATIVES, _MOST_REPRESENTATIVES = 16, 64  # in a deflation
_GUIDING = 0.01  # the accuracy of a product that only shapes a preconditioner


class Misfit(Protocol):
    """The part of a Hessian that takes sweeps."""

    @property
    def count(self) -> int:
        """How many samples they visit."""

    def __call__(self, direction: Array, accuracy: float) -> Array:
        """The product, by PDE solves that may have a relative error."""

    def of_a_few(
        self, chosen: Array, shares: Array, accuracy: float
    ) -> AbstractContextManager[Operator]:
        """The Gauss-Newton term of the mean loss of some samples."""

    def preconditioner(self, fixed: FixedMatrices, known: Operator | None) -> Fitted:
        """One in the norm of some fixed matrices, which holds a ``known`` part of this already."""


class ReducedHessian:
    """``beta R + shift M + misfit``, and the constraints on the control alone. See `Hessian`.

    The misfit holds ``G' W G`` for each risk that curves, where W is its Hessian and row i of G is
    the gradient of sample i's value. The preconditioner gets that from a few rows.
    """

    def __init__(self, point: "ReducedPoint", lagrangian: Lagrangian, misfit: Misfit) -> None:
        self.point, self.lagrangian, self.misfit, self.shift = point, lagrangian, misfit, 0.0
        self._problem = problem = point.problem
        self._controls, self._comm = problem.controls, problem.controls.ranks.space
        splits = [*problem.losses, *(own.split for own in lagrangian.others)]
        self._sweeps = bool(lagrangian.curvatures or any(s.curved or s.bends for s in splits))
        self._shared: dict[str, Array] = {}

    def __call__(self, direction: Array, accuracy: float = 0.0) -> Array:
        """See `Hessian`."""
        product = self._of_control(direction)
        if self._sweeps:
            product += self.misfit(direction, accuracy and self._inner(accuracy))
        return product

    def _inner(self, accuracy: float) -> float:
        """That of the PDE solves. The inverse magnifies their errors by up to its condition."""
        if self.lagrangian.curvatures or not (top := self.preconditioner.top):
            return 0.0  # since that is not known
        return accuracy / (1 + (1 + self._problem.gamma) * top / self._weight)

    def _of_control(self, direction: Array) -> Array:
        product = self._problem.beta * self._controls.cost(direction)
        if self.shift:
            product += self.shift * self._controls.norm_matrix(direction)
        for factor, own in self.lagrangian.certain:
            product += factor * own(direction) if own.bends else 0
        return product

    def shifted(self, shift: float) -> "ReducedHessian":
        """See `Hessian`."""
        other = copy.copy(self)
        other.shift += shift
        vars(other).pop("preconditioner", None)
        return other

    @cached_property
    def preconditioner(self) -> Fitted:
        """The one for the part without the risks' curvature."""
        return self._problem.preconditioners(self)

    @property
    def _weight(self) -> float:
        """That of the preconditioner's norm."""
        return self._problem.beta + self.shift + self.preconditioner.offset

    @property
    def _stiff(self) -> Array:
        """Rows K with ``K' K`` close to the sum of the ``G' W G``."""
        if "stiff" not in self._shared:
            found = [np.zeros((0, self._controls.cost.rows))]
            most = min(_MOST_ROWS, self._controls.most_rows // 4, self.preconditioner.most_rows)
            for number, curvature in self.lagrangian.curvatures:
                sizes = curvature.sizes
                wanted = np.flatnonzero(sizes > 1e-14 * sizes.max())
                shares = sizes[wanted] / sizes.sum()
                if len(wanted) > max(2, most):
                    wanted, shares = representatives(sizes, max(2, most // 2))
                rows = self.point.rows(number, wanted)
                found.append(np.sqrt(sizes.sum() * shares)[:, None] * (rows - shares @ rows))
            self._shared["stiff"] = self._controls.ranks.agree(np.vstack(found))
        return self._shared["stiff"]

    def inverse(self, free: Array | None = None, rows: int = 0) -> Operator:
        """See `Hessian`. More rows than samples cost more than a few further products."""
        lean = rows > len(self._problem.weights)
        base = self.preconditioner.inverse(self._weight, self._problem.gamma, free, lean)
        return woodbury(base, self._stiff, self._comm)

    def model(self) -> Model:
        """See `Hessian`."""
        base = self.preconditioner.model(self._weight, self._problem.gamma)
        return Stiffened(base, self._stiff, self._comm)

    def deflated(self, inverse: Operator, free: Array | None) -> Operator | None:
        """See `Hessian`. It takes the large eigenvalues from a few samples."""
        problem, slopes, controls = self._problem, self.lagrangian.slopes, self._controls
        if self.misfit.count < 3 * _FEWEST_REPRESENTATIVES or not problem.losses[0].bowl.convex:
            return None
        slopes = problem.weights if slopes is None else np.maximum(slopes, 0)
        count = np.clip(self.misfit.count // 16, _FEWEST_REPRESENTATIVES, _MOST_REPRESENTATIVES)
        chosen = representatives(slopes + problem.gamma * problem.weights, count)
        scale = np.sqrt(controls.norm_matrix.diagonal()) * (1 if free is None else free)
        with self.misfit.of_a_few(*chosen, self._inner(_GUIDING)) as misfit:

            def product(d: Array) -> Array:
                return misfit(d) + gram_product(self._stiff, d, self._comm) + self._of_control(d)

            return deflated(inverse, product, scale, controls.ranks)
