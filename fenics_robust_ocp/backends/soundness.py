"""Check factors by solving with them once."""

import numpy as np

from ..linalg.lanczos import noise
from ..linalg.sparse import Family, Matrix
from ..runtime.parallel import Array, total
from .protocol import Backend, Factors

# Past this condition number, rounding cannot tell a matrix from a singular one.
_SINGULAR = 3e12


class Probe:
    """A test right-hand side, in the units of a typical member of the family.

    With ``regular``, the members are known not to be singular, however ill-conditioned.
    """

    def __init__(self, family: Family, typical: Matrix, regular: bool = False) -> None:
        self._family, self._limit = family, 1e100 if regular else _SINGULAR
        self._scale = typical.balancing()
        # Mostly of one sign, so that it has a large part along a constant null vector.
        self._rhs = (1 + 0.5 * noise(family.comm, typical.rows)) / self._scale

    def failures(self, backend: Backend, factors: Factors, coefficients: Array) -> Array:
        """The positions of the matrices that are singular or that the factors solve badly."""
        if backend.tolerance is None:
            return np.zeros(0, int)
        with np.errstate(all="ignore"):
            x = getattr(factors, "trial", factors.solve)(self._rhs)
            residual = self._norms(self._family.multiply(coefficients, x) - self._rhs)
            if backend.symmetric and backend.name == "petsc":  # it may solve, and yet not transpose
                turned = self._family.multiply(coefficients, x, True) - self._rhs
                residual = np.maximum(residual, self._norms(turned))
            terms = self._norms(self._family.multiply(coefficients, x, magnitudes=True))
            sound = residual <= backend.tolerance * terms
            return np.flatnonzero(~(sound & (terms <= self._limit * self._norms(self._rhs[None]))))

    def _norms(self, rows: Array) -> Array:
        scaled = rows * self._scale
        return np.sqrt(total(self._family.comm, np.einsum("ij,ij->i", scaled, scaled)))
