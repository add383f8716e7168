"""A multiple of the norm's matrix, for a Hessian without a Gauss-Newton term.

That is the Hessian of a compliance, a volume or a linear program. No surrogate tells its sign, so
the prediction is a projected gradient step, which costs no factorisation.
"""

from dataclasses import dataclass

import numpy as np

from ..linalg.lanczos import Operator
from ..optimisers.controls import Controls
from ..optimisers.seam import Model
from ..runtime.parallel import Array
from ..sweeps.fixed import FixedMatrices
from ..sweeps.hessian import Misfit
from .fitted import Fitted


class Plain(Fitted):
    """``(beta + size) M``. On a face, M may be replaced by its ``diagonal``."""

    def __init__(self, misfit: Misfit, fixed: FixedMatrices, size: float, diagonal: bool) -> None:
        super().__init__(misfit, fixed, None)
        self._size, self._diagonal = size, diagonal

    def prepare(self, beta: float, gamma: float) -> None:
        """See `Fitted`."""

    def _inverse(self, beta: float, gamma: float, free: Array | None) -> Operator:
        if free is not None:
            return self.model(beta, gamma).inverse(free)
        return lambda rows: self.controls.norm_inverse(rows) / (beta + self._size)

    _lean = _inverse

    def model(self, beta: float, gamma: float) -> Model:
        """See `Fitted`."""
        return _Multiple(self.controls, beta + self._size, self._diagonal)


@dataclass
class _Multiple:
    controls: Controls
    factor: float
    diagonal: bool
    exact: bool = True

    def __call__(self, direction: Array) -> Array:
        norm = self.controls.norm_matrix
        return self.factor * (norm.diagonal() * direction if self.diagonal else norm(direction))

    def inverse(self, free: Array, diagonal: Array | float = 0.0) -> Operator:
        own = self.factor * self.controls.norm_matrix.diagonal()
        if self.diagonal:
            scale = free / (own + diagonal)
            return lambda rows: scale * rows
        solve = self.controls.face_inverse(scale := free / np.sqrt(1 + diagonal / own))
        return lambda rows: scale * solve(scale * rows) / self.factor
