"""Correct the model where the Hessian's products have shown it to be far off.

At a large variance, single samples add such directions. Without the correction, every prediction
of the active set is misled along them.
"""

from dataclasses import dataclass

from mpi4py import MPI

import numpy as np
from scipy import linalg

from ...linalg.lanczos import Operator
from ...linalg.low_rank import gram_product, woodbury
from ...runtime.parallel import Array, total
from ..controls import Controls
from ..seam import Hessian, Model

_MOST_PRODUCTS, _MOST_ENTRIES = 80, 4_000_000  # beyond which they cost more than they save
_MISSED = 1.0  # the part that the model misses, against the model, from which on it is corrected


@dataclass
class Stiffened:
    """The `Model` ``B + K' K``, for some rows K."""

    base: Model
    rows: Array
    comm: MPI.Intracomm

    def __post_init__(self) -> None:
        self.exact = self.base.exact

    def __call__(self, direction: Array) -> Array:
        """See `Model`."""
        return self.base(direction) + gram_product(self.rows, direction, self.comm)

    def inverse(self, free: Array, diagonal: Array | float = 0.0) -> Operator:
        """See `Model`."""
        return woodbury(self.base.inverse(free, diagonal), self.rows, self.comm)


class Secants:
    """A `Hessian` that remembers its latest products, for the sake of its model. Collective."""

    def __init__(self, hessian: Hessian, controls: Controls) -> None:
        self._hessian, self._ranks = hessian, controls.ranks
        self.shifted, self.inverse = hessian.shifted, hessian.inverse
        self.deflated = hessian.deflated
        self._most = min(_MOST_PRODUCTS, _MOST_ENTRIES // controls.total, controls.most_rows // 4)
        if controls.constrained:
            self._model = hessian.model()
            self._most *= self._model.exact
        self._new: list[tuple[Array, Array]] = []
        self._known = np.zeros((3, 0, controls.cost.rows))

    def __call__(self, direction: Array, accuracy: float = 0.0) -> Array:
        """See `Hessian`."""
        product = self._hessian(direction, accuracy)
        self._new = [(direction.copy(), product.copy()), *self._new][: self._most]
        return product

    def updated(self, inverse: Operator) -> Operator:
        """A preconditioner that inverts the latest products exactly: block BFGS."""
        if not self._new:
            return inverse
        comm, (directions, products) = self._ranks.space, np.swapaxes(self._new, 0, 1)
        basis = self._ranks.world.bcast(_normalising(total(comm, directions @ products.T)))
        directions, products, self._new = basis.T @ directions, basis.T @ products, []

        def apply(residual: Array) -> Array:
            along = total(comm, residual @ directions.T)
            step = inverse(residual - along @ products)
            return step + (along - total(comm, step @ products.T)) @ directions

        return apply

    def model(self) -> Model:
        """B plus Nystrom's approximation of ``H - B``, where that is large."""
        model, comm = self._model, self._ranks.space
        if self._new:
            directions, products = np.swapaxes(self._new, 0, 1)
            shown = model(directions)
            known = np.hstack([[directions, shown, products - shown], self._known])
            self._new, self._known = [], known[:, : self._most]
        directions, shown, missed = self._known
        if not len(directions):
            return model
        energies, excess = (total(comm, directions @ own.T) for own in (shown, missed))
        basis = _normalising(energies)
        values, vectors = linalg.eigh(basis.T @ excess @ basis)
        shares = basis @ vectors[:, values > _MISSED] / np.sqrt(values[values > _MISSED])
        rows = self._ranks.agree(self._ranks.world.bcast(shares).T @ missed)
        return Stiffened(model, rows, comm)


def _normalising(energies: Array) -> Array:
    """Columns V with ``V' E V = I``, without those that rounding leaves no meaning."""
    scales = 1 / np.sqrt(np.maximum(abs(np.diag(energies)), 1e-300))
    values, vectors = linalg.eigh(scales[:, None] * energies * scales)
    return scales[:, None] * vectors[:, values > 1e-8] / np.sqrt(values[values > 1e-8])
