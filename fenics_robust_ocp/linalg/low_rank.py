"""Definite maps plus a term of low rank."""

from collections.abc import Callable
from functools import partial

from mpi4py import MPI

import numpy as np
from scipy import linalg

from ..runtime.parallel import Array, total
from .lanczos import Operator


def gram_product(rows: Array, x: Array, comm: MPI.Intracomm) -> Array:
    """``K' K x`` for some rows K, and a vector or each row of an array."""
    return total(comm, x @ rows.T) @ rows


def woodbury(inverse: Operator, rows: Array, comm: MPI.Intracomm) -> Operator:
    """From the inverse of B to that of ``B + K' K``. Both take rows too."""
    if not len(rows):
        return inverse
    solved = inverse(rows)
    matrix = np.eye(len(rows)) + total(comm, rows @ solved.T)
    solve: Callable[[Array], Array]
    try:
        solve = partial(linalg.cho_solve, linalg.cho_factor(matrix), check_finite=False)
    except linalg.LinAlgError:  # which only the errors of the inverse can cause
        values, vectors = linalg.eigh(matrix)
        solve = ((vectors / np.maximum(values, 1)) @ vectors.T).dot
    return lambda x: inverse(x) - solve(total(comm, solved @ x.T)).T @ solved
