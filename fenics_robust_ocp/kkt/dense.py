"""Small operators as dense matrices, whole on every rank."""

from mpi4py import MPI

import numpy as np
from scipy import linalg

from ..linalg.lanczos import Operator
from ..linalg.sparse import everywhere, starts
from ..runtime.parallel import Array


def _own(comm: MPI.Intracomm, size: int) -> tuple[slice, int]:
    first = starts(comm, size)
    return slice(first[comm.rank], first[comm.rank + 1]), first[-1]


def dense(operator: Operator, size: int, comm: MPI.Intracomm) -> Array:
    """The matrix of a map whose input has ``size`` entries on this rank, column by column."""
    own, total = _own(comm, size)
    return everywhere(comm, np.array([operator(unit[own]) for unit in np.eye(total)])).T


def dense_inverse(operator: Operator, size: int, comm: MPI.Intracomm) -> Operator:
    """The exact inverse of a small map."""
    factors, own = linalg.lu_factor(dense(operator, size, comm)), _own(comm, size)[0]
    return lambda rhs: linalg.lu_solve(factors, everywhere(comm, rhs))[own]
