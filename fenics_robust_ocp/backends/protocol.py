"""What a back end promises: factorise members of a family of matrices, and solve with them."""

from typing import Protocol

from ..linalg.sparse import Family
from ..runtime.parallel import Array


class Factors(Protocol):
    """Some factorised matrices ``A_i``.

    Attributes:
        definite: True if all are known to be well inside the positive definite matrices,
            provided that they are symmetric.
    """

    definite: bool

    def has_negative_pivot(self) -> bool:
        """Whether a symmetric one is known to have a negative eigenvalue. Collective."""
        return False

    def solve(self, rhs: Array, transpose: bool = False, accuracy: float = 0.0) -> Array:
        """Return the rows ``A_i^-1 rhs_i`` or ``A_i^-T rhs_i``.

        A single vector serves every matrix, and a single matrix serves every row. The solution
        is not finite where the solver has failed. It may have the relative error ``accuracy``.
        """

    def release(self) -> None:
        """Free what the factors hold. Collective."""


class Backend(Protocol):
    """A way to solve with the members of one family.

    Attributes:
        name: ``"batched"``, ``"multigrid"`` or ``"petsc"``.
        description: The algorithm, for messages.
        family: The matrices.
        symmetric: Whether it reads only one triangle.
        tolerance: The backward error that a sound solve stays under; None if it is inexact by
            design.
        lanes: Batches of a multiple of this many samples waste nothing.
        bytes_per_sample: The memory that one sample's factors take.
        most_kept: How many batches may keep their factors at a time, if memory is not the limit.
        threaded: Whether threads may use it side by side.
        external_memory: How many doubles per sample it takes from the caller's ``memory``.
    """

    name: str
    description: str
    family: Family
    symmetric: bool
    tolerance: float | None
    lanes: int
    bytes_per_sample: int
    most_kept: int | None
    threaded: bool
    external_memory: int

    def batch_size(self, samples: int) -> int:
        """How many of this rank's samples are best factorised together."""

    def factorise(self, coefficients: Array, memory: Array | None = None) -> Factors:
        """Factorise one member for each row of coefficients, in ``memory`` if it is given."""
