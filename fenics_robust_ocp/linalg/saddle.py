"""Dense saddle-point systems whose matrices are only semidefinite, in the memory of one factor."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from ..errors import ConvergenceError
from ..runtime.parallel import Array

PROXIMAL = 1e-12  # of the diagonal: above its rounding, so that rows may depend on each other


class _Cholesky:
    """``L L' = matrix + diagonal``, with the least proximal term that outweighs rounding.

    The factor takes the memory of the matrix, which is made again if that term proves too small.
    """

    def __init__(self, make: Callable[[], Array], diagonal: Array) -> None:
        for proximal in PROXIMAL * 100.0 ** np.arange(10):
            own = np.diag(matrix := make())
            np.fill_diagonal(matrix, own + diagonal + proximal * np.where(own > 0, own, 1))
            self._factor, failed = linalg.lapack.dpotrf(matrix, True, False, True)
            if not failed:
                return
        raise ConvergenceError("The gradients of the constraints overflowed. Rescale their units.")

    def forward(self, rhs: Array, transpose: bool = False) -> Array:
        return linalg.lapack.dtrtrs(self._factor, rhs, True, transpose)[0] if rhs.size else rhs

    def backward(self, rhs: Array) -> Array:
        return self.forward(rhs, True)


@dataclass
class ScaledGram:
    """Q: the ``free`` rows and columns of a Gram matrix, scaled to a unit diagonal."""

    given: Array
    scale: Array
    free: Array

    def __call__(self, x: Array) -> Array:
        """The product, which needs no copy of the matrix."""
        whole = np.zeros(len(self.scale))
        whole[self.free] = x
        product = self.scale * (self.given @ (self.scale * whole))
        return (product + (1 - self.scale**2 * np.diag(self.given)) * whole)[self.free]

    def plus(self, root: Array) -> Array:
        """The lower triangle of ``Q + root' root``, in Fortran's order."""
        free, scale = self.free, self.scale[self.free]
        matrix = (self.given.copy() if free.all() else self.given[np.ix_(free, free)]).T
        matrix *= scale
        matrix *= scale[:, None]
        np.fill_diagonal(matrix, 1)
        return linalg.blas.dsyrk(1, root.T, 1, matrix, 0, 1, 1) if root.size else matrix


class Saddle:
    """Solves ``[[Q + diag(a), C'], [C, -diag(b)]] [x, z] = [f, g]``, by Cholesky's method twice.

    Q need be definite only where C vanishes, so the second equation is added to the first.
    """

    def __init__(self, gram: ScaledGram, a: Array, matrix: Array, b: Array) -> None:
        self._gram, self._a, self._matrix, self._b = gram, a, matrix, b
        self._first = _Cholesky(lambda: gram.plus(matrix / np.sqrt(1 + b)[:, None]), a)
        self._half = half = self._first.forward(matrix.T)
        self._second = _Cholesky(lambda: (half.T @ half).T, b * (1 + b))

    def __call__(self, f: Array, g: Array, passes: int = 3) -> tuple[Array, Array]:
        """Further passes undo the proximal term wherever the system is regular."""
        x, z, matrix, b = np.zeros(len(f)), np.zeros(len(g)), self._matrix, self._b
        for turn in range(passes):
            missed = g - matrix @ x + b * z
            left = f - (turn and self._gram(x) + self._a * x) + (missed / (1 + b) - z) @ matrix
            first = self._first.forward(left)
            second = self._second.backward(self._second.forward(first @ self._half - missed))
            x, z = x + self._first.backward(first - self._half @ second), z + (1 + b) * second
        return x, z
