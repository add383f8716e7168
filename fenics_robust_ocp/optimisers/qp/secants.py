"""Correct the model where the Hessian's products have shown it to be far too soft.

At a large variance, single samples add such directions. Without the correction, every prediction
of the active set overshoots along them.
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
    exact: bool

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
        self.deflated, self._model = hessian.deflated, hessian.model()
        self._most = self._model.exact * min(_MOST_PRODUCTS, _MOST_ENTRIES // controls.total)
        self._new: list[tuple[Array, Array]] = []
        self._known = np.zeros((3, 0, controls.cost.rows))

    def __call__(self, direction: Array, accuracy: float = 0.0) -> Array:
        """See `Hessian`."""
        product = self._hessian(direction, accuracy)
        self._new = [(direction.copy(), product.copy()), *self._new][: self._most]
        return product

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
        scales = 1 / np.sqrt(np.maximum(np.diag(energies), 1e-300))
        values, vectors = linalg.eigh(scales[:, None] * energies * scales)
        basis = scales[:, None] * vectors[:, values > 1e-8] / np.sqrt(values[values > 1e-8])
        values, vectors = linalg.eigh(basis.T @ excess @ basis)
        shares = basis @ vectors[:, values > _MISSED] / np.sqrt(values[values > _MISSED])
        rows = self._ranks.agree(self._ranks.world.bcast(shares).T @ missed)
        return Stiffened(model, rows, comm, model.exact)
