"""All that the optimisers know of a problem. Each kind of PDE is a class behind these protocols.

The objective is ``risk(losses) + remainder``, as a function of the control alone. Derivatives are
those of ``slopes @ losses + remainder`` without its L1 term, where the slopes are the risk's
gradient, or by default the samples' weights. Everything here is collective.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, Protocol

import numpy as np

from ..linalg.lanczos import Operator
from ..runtime.parallel import Array, Ranks, dot
from ..statement.risk import Curvature
from .faces import Penalty
from .kinks import Kinks

_MOST_ROWS = 5000


class Norm(Protocol):
    """A symmetric matrix on the control's unknowns, of which this rank has some ``rows``."""

    rows: int

    def __call__(self, control: Array, /) -> Array:
        """The product with a vector, or with each row of an array."""

    def diagonal(self) -> Array:
        """This rank's part of the diagonal."""


@dataclass(frozen=True)
class Controls:
    """The space of the control's unknowns.

    Attributes:
        ranks: The grid of ranks; each copy of the mesh holds a whole control.
        cost: The cost's Hessian R.
        norm_matrix: R, made definite if it is not.
        norm_inverse: The inverse of that.
        penalty: The bounds and the L1 term.
        constrained: Whether there are any.
        total: The number of unknowns on all ranks.
        face_inverse: From how free each unknown is, to the inverse of the norm's matrix so held.
        memory: The bytes that the ranks of one copy of the mesh may use in all.
    """

    ranks: Ranks
    cost: Norm
    norm_matrix: Norm
    norm_inverse: Operator
    penalty: Penalty
    constrained: bool
    total: int
    face_inverse: Callable[[Array], Operator]
    memory: int

    @property
    def most_rows(self) -> int:
        """How many gradients of contacts may be stored, in a quarter of the memory."""
        entries = max(self.memory // 64, 2**22)  # they are copied when they change
        return max(16, min(entries // self.total, math.isqrt(entries // 4), _MOST_ROWS))

    def norm(self, control: Array) -> float:
        """The size of a control in the cost's norm."""
        return float(np.sqrt(max(dot(self.ranks.space, control, self.norm_matrix(control)), 0)))

    def relative_error(self, step: Array, control: Array, floor: float = 1.0) -> float:
        """Estimate ``|H^-1 r| / |u|`` from the preconditioned residual ``step = P r``.

        ``H^-1 = (P H)^-1 P``, so what P leaves out is at most one over ``floor``, the least
        eigenvalue of P H. No residual lies wholly along that mode, so half of it is counted.
        """
        error, size = self.norm(step) / min(1.0, 2 * floor), self.norm(control)
        if self.norm_matrix is not self.cost:  # its own seminorm, unless that all but vanishes
            size = np.sqrt(max(dot(self.ranks.space, control, self.cost(control)), 1e-6 * size**2))
        return self.ranks.world.bcast(float(error / max(size, error, 1e-300)))


@dataclass(frozen=True)
class Line:
    """The first and second derivatives along ``u + t d``, at t = 0.

    Attributes:
        rates: The first derivative of each sample's loss.
        bends: The second.
        rate: The first derivative of the remainder, without its L1 term.
        bend: The second.
        more: The first derivative at each t of any terms that are no quadratics.
    """

    rates: Array
    bends: Array
    rate: float
    bend: float
    more: Callable[[float], float] | None = None


@dataclass
class Terms:
    """More terms of a Hessian.

    Attributes:
        springs: Maps that are positive semidefinite,
        bends: and others.
        rows: Some arrays K whose ``K' K`` add up to about the stiff part of all those.
        shift: About the multiple of the norm's matrix that the others hold.
        kinks: The terms of any bounds on the state, which bring their own rows.
    """

    springs: list[Operator] = field(default_factory=list)
    bends: list[Operator] = field(default_factory=list)
    rows: list[Array] = field(default_factory=list)
    shift: float = 0.0
    kinks: list[Kinks] = field(default_factory=list)

    def __add__(self, other: "Terms") -> "Terms":
        return Terms(*(own + vars(other)[name] for name, own in vars(self).items()))


class Hessian(Protocol):
    """The Hessian at a point, with cheap stand-ins. ``free`` marks the unknowns that may change."""

    @property
    def can_strengthen(self) -> bool:
        """Whether `stronger` is worth its cost."""

    @property
    def rough(self) -> bool:
        """Whether `model_inverse` is not exact."""

    def __call__(self, direction: Array, accuracy: float = 0.0) -> Array:
        """The product, which costs PDE solves.

        Iterative ones save time, if it may be that with a direction which is off by ``accuracy``.
        """

    @property
    def stiff(self) -> Array:
        """Rows K with ``K' K`` close to the terms of the risk's curvature; there may be none."""

    @property
    def terms(self) -> Terms:
        """Those of the constraints."""

    def plus(self, terms: Terms) -> "Hessian":
        """The objective's with these terms."""

    def convex(self) -> "Hessian":
        """A positive definite neighbour, for when this one is not."""

    def shifted(self, shift: float) -> "Hessian":
        """This one plus a multiple of the norm's matrix."""

    def inverse(self, free: Array | None = None) -> Operator:
        """A symmetric positive definite preconditioner."""

    def soft_inverse(self, free: Array | None) -> Operator:
        """A preconditioner that leaves out the `stiff` rows. It also takes an array of rows."""

    def stronger(self, inverse: Operator, free: Array | None) -> Operator:
        """A dearer preconditioner, for when `inverse` leaves many large eigenvalues."""

    def model(self, direction: Array) -> Array:
        """The product with a definite model of this one without `stiff`, at no PDE solves."""

    def model_inverse(self, free: Array, stiffness: Array | float = 0.0) -> Operator:
        """The inverse of `model` plus a diagonal on the free unknowns. It also takes rows."""


class Point(Protocol):
    """A problem at one control. Its answers do not depend on what else has been asked since."""

    control: Array

    @property
    def losses(self) -> Array:
        """The loss of each sample, on every rank."""

    @property
    def remainder(self) -> float:
        """The objective's other terms: the variance, the cost and the L1 term."""

    def gradient(self, slopes: Array | None = None) -> Array:
        """The gradient. It may be cheaper after `losses` than before."""

    def gradient_under(self, weights: Array, slopes: Array | None = None) -> Array:
        """The gradient if the samples had other weights, in the variance too."""

    def hessian(
        self, slopes: Array | None = None, curvature: Curvature | None = None, exact: bool = True
    ) -> Hessian:
        """The Hessian, with the risk's own curvature. Unless exact, it may be a little off."""

    def along(self, direction: Array) -> Line:
        """The derivatives along a direction."""

    def drowns(self, energy: float) -> bool:
        """Whether a change of the objective by so much is lost in the rounding of the states."""


class Part(Protocol):
    """One constraint, whose functional takes the place of the loss. It has no cost or variance.

    For bounds on the state that functional is linear. ``pulls`` is then its gradient in the states
    of each sample: a sparse matrix in whose rows this rank's unknowns follow each other by step.

    Attributes:
        constraint: What the user asks.
        walls: For bounds on the state, those at the `unknowns`; otherwise None.
        unknowns: The state's.
        certain: Whether the first sample serves for all, as its `weights` then say.
        flat: Whether the functional is affine in the control.
    """

    constraint: Any
    walls: Any
    unknowns: Any
    weights: Array
    certain: bool
    flat: bool

    def at(self, point: Point, pulls: Any = None) -> Point:
        """The constraint at a point of the whole problem."""

    def rows(self, point: Point, pulls: Any, among: Array, wanted: Array) -> Array:
        """The gradients of the wanted samples' functionals. They are among the marked ones."""

    def scan(
        self, point: Point, visit: Callable[..., None], among: Array | None, direction: Any = None
    ) -> None:
        """Call ``visit(samples, first step, states, changes)``, at least for the marked samples.

        The states, and their changes along any direction, run by step, sample and unknown.
        """

    def subject(self, pulls: Any) -> Any:
        """What an adjoint of a single sample needs to know of the functional."""

    def release(self) -> None:
        """Drop what is kept between points."""


class ReducedProblem(Protocol):
    """A problem whose states have been eliminated.

    Attributes:
        weights: Those of the samples.
        beta: The weight of the cost.
        quadratic: Whether every loss and the remainder are quadratics of the control.
    """

    weights: Array
    beta: float
    quadratic: bool

    @property
    def controls(self) -> Controls:
        """The space of the control."""

    @property
    def start(self) -> Array:
        """The control to start from, unless a task gives one."""

    def parts(self) -> list[Part]:
        """One for each constraint."""

    def coarse(self) -> "ReducedProblem | None":
        """The same with a few samples, if a start from its minimum would save work."""

    def release(self) -> None:
        """Drop what is kept between points."""

    def at(self, control: Array, near: Point | None = None) -> Point:
        """The problem at a control. A point nearby may make it cheaper or more accurate."""
