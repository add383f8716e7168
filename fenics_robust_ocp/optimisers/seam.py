"""All that the optimiser knows of a problem. Each kind of PDE is a class behind these protocols.

    minimise  risk(c_0(u)) + remainder(u)   subject to  lower_k <= risk_k(c_k(u)) <= upper_k

The *quantity* c_0 is the loss, and the others belong to the constraints. Each has one entry for
each sample, or many if it bounds the state. An entry's *key* is ``sample * width + place``.
Everything here is collective, and every rank gets the same entries.
"""

from collections.abc import Sequence
from typing import NamedTuple, Protocol

import numpy as np

from ..linalg.lanczos import Operator
from ..runtime.parallel import Array
from ..statement.risk import Curvature, Risk
from .controls import Controls

LOST = 1e-22  # of a `Point.magnitude`: the energy of the states' rounding errors


class Quantity(NamedTuple):
    """A vector c_k, and what is asked of it."""

    number: int
    name: str
    risk: Risk | None  # of each sample's largest entry; None for the largest of all
    weights: Array
    lower: float
    upper: float
    size: float = 0.0  # the largest magnitude of the user's bounds
    width: int = 1
    affine: bool = False  # in the control
    fixed: float = 0.0  # the largest entry that no control changes

    def excess(self, values: Array) -> Array:
        """How far some values lie beyond the bounds; negative within them."""
        return np.maximum(values - self.upper, self.lower - values)


class Multipliers(NamedTuple):
    """The term ``values @ c_k[keys]`` of a Lagrangian, and the Hessian of its risk in c_k."""

    number: int
    keys: Array
    values: Array
    curvature: Curvature | None = None


class Model(Protocol):
    """A definite matrix B near the Hessian that costs no PDE solves. Both maps take rows too."""

    exact: bool  # whether `inverse` is

    def __call__(self, direction: Array, /) -> Array:
        """The product."""

    def inverse(self, free: Array, diagonal: Array | float = 0.0) -> Operator:
        """That of B plus a diagonal, on the free unknowns."""


class Hessian(Protocol):
    """That of a Lagrangian."""

    def __call__(self, direction: Array, accuracy: float = 0.0) -> Array:
        """The product, or that with a direction which is off by ``accuracy``."""

    def shifted(self, shift: float) -> "Hessian":
        """This one plus a multiple of the norm's matrix."""

    def inverse(self, free: Array | None = None, rows: int = 0) -> Operator:
        """A definite preconditioner on the free unknowns, which suits that many rows too."""

    def deflated(self, inverse: Operator, free: Array | None) -> Operator | None:
        """A dearer one with fewer large eigenvalues, if that is worth its cost."""

    def model(self) -> Model:
        """One for a control with bounds or an L1 term."""


class Point(Protocol):
    """A problem at one control. Its answers do not depend on what else has been asked since.

    The Lagrangian is the remainder without its L1 term, plus some terms. Without a term for the
    loss, it has the mean loss.
    """

    control: Array

    @property
    def remainder(self) -> float:
        """The variance term, the cost and the L1 term."""

    def values(self, number: int) -> tuple[Array, float]:
        """Each sample's largest entry of a quantity, and the size of what it is made from."""

    def entries(self, number: int, keys: Array, floors: Array | None = None) -> tuple[Array, Array]:
        """Rising keys with their entries: those given, and those above each sample's floor."""

    def rates(self, number: int, keys: Array, direction: Array) -> Array:
        """The derivatives of some entries along a direction."""

    def rows(self, number: int, keys: Array) -> Array:
        """Their gradients."""

    def derivative(self, term: Multipliers) -> Array:
        """The gradient of one term alone."""

    def gradient(self, terms: Sequence[Multipliers] = ()) -> Array:
        """That of the Lagrangian."""

    def hessian(self, terms: Sequence[Multipliers] = (), exact: bool = True) -> Hessian:
        """That of the Lagrangian. Unless it is exact, a few samples may stand for all."""

    @property
    def magnitude(self) -> float:
        """The size of the terms that may cancel in the objective, which sets its rounding."""


class ReducedProblem(Protocol):
    """A problem whose states have been eliminated."""

    beta: float
    controls: Controls
    start: Array
    quantities: list[Quantity]
    quadratic: bool  # every quantity and the remainder
    convex: bool  # quadratic, and known to be convex
    move_limit: float  # the norm that no step should exceed, which is infinite but for a design

    def at(self, control: Array, near: Point | None = None) -> Point:
        """The problem at a control. A point nearby may make it cheaper or more accurate."""

    def coarse(self) -> "ReducedProblem | None":
        """The same with a few samples, if a start from its minimum would save work."""

    def release(self) -> None:
        """Drop what is kept between points."""
