"""Stiff rows for the directions in which the true Hessian has proved far stiffer than its model.

At a large variance single samples add such directions. Without the rows, every prediction of the
active set overshoots along them.
"""

from typing import Any

import numpy as np
from scipy import linalg

from ..runtime.parallel import Array, total
from .seam import Controls, Hessian, Terms

_MOST_PRODUCTS, _MOST_ENTRIES = 80, 4_000_000
_MISSED = 1.0  # the part that the model misses, against the model, from which on it gets a row


class Secants:
    """Stands for a Hessian, and remembers its latest products. Collective."""

    def __init__(self, hessian: Hessian, controls: Controls) -> None:
        self._hessian, self._ranks = hessian, controls.ranks
        self._most = min(_MOST_PRODUCTS, _MOST_ENTRIES // controls.total)
        self._new: list[tuple[Array, Array]] = []
        self._known = np.zeros((3, 0, controls.cost.rows))

    def __getattr__(self, name: str) -> Any:
        return getattr(self._hessian, name)

    def __call__(self, direction: Array, accuracy: float = 0.0) -> Array:
        """See `Hessian`."""
        product = self._hessian(direction, accuracy)
        if not self._hessian.rough:  # whose model is too dear to correct
            self._new = [(direction.copy(), product.copy()), *self._new][: self._most]
        return product

    def corrected(self) -> Hessian:
        """One whose stand-ins have the rows: Nystrom's approximation of what the model misses."""
        hessian, comm = self._hessian, self._ranks.space
        if not self._new:
            return hessian
        directions, products = np.swapaxes(self._new, 0, 1)
        shown = total(comm, directions @ hessian.stiff.T) @ hessian.stiff
        shown += [hessian.model(own) for own in directions]
        known = np.hstack([[directions, shown, products - shown], self._known])
        self._known = known[:, : self._most]
        self._new, (directions, shown, missed) = [], self._known
        energies, excess = (total(comm, directions @ own.T) for own in (shown, missed))
        scales = 1 / np.sqrt(np.maximum(np.diag(energies), 1e-300))
        values, vectors = linalg.eigh(scales[:, None] * energies * scales)
        basis = scales[:, None] * vectors[:, values > 1e-8] / np.sqrt(values[values > 1e-8])
        values, vectors = linalg.eigh(basis.T @ excess @ basis)
        shares = basis @ vectors[:, values > _MISSED] / np.sqrt(values[values > _MISSED])
        rows = self._ranks.agree(self._ranks.world.bcast(shares).T @ missed)
        return hessian.plus(hessian.terms + Terms(rows=[rows])) if len(rows) else hessian
