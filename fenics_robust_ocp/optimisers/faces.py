"""Bounds and the L1 term: a separable, piecewise linear function, and its pieces."""

from dataclasses import dataclass

from mpi4py import MPI

import numpy as np

from ..runtime.parallel import Array, total


@dataclass(frozen=True)
class Face:
    """For each unknown, the interval that it keeps to, on which the penalty has one slope.

    An unknown whose interval is one point is pinned there: at a bound, or at zero.
    """

    low: Array
    high: Array
    slope: Array

    @property
    def free(self) -> Array:
        """Which unknowns are not pinned."""
        return self.low < self.high

    def changes(self, other: "Face", comm: MPI.Intracomm) -> int:
        """At how many unknowns the two differ."""
        return int(
            total(comm, np.count_nonzero((self.low != other.low) | (self.high != other.high)))
        )


@dataclass(frozen=True)
class Penalty:
    """``sum_j weights_j |u_j|`` between the bounds, and infinite outside them."""

    lower: Array
    upper: Array
    weights: Array
    comm: MPI.Intracomm

    def project(self, control: Array) -> Array:
        """The nearest control within the bounds."""
        return np.clip(control, self.lower, self.upper)

    def rise(self, start: Array, end: Array) -> float:
        """The change of the penalty between two controls within the bounds."""
        return float(total(self.comm, self.weights @ (abs(end) - abs(start))))

    def slopes(self, control: Array) -> tuple[Array, Array]:
        """The slopes to the left and to the right of a control within the bounds."""
        left = np.where(control <= self.lower, -np.inf, np.where(control > 0, 1, -1) * self.weights)
        right = np.where(control >= self.upper, np.inf, np.where(control < 0, -1, 1) * self.weights)
        return left, right

    def least_subgradient(self, control: Array, gradient: Array) -> Array:
        """The shortest element of the gradient plus the penalty's subdifferential."""
        left, right = self.slopes(control)
        return np.clip(0, gradient + left, gradient + right)

    def face(self, control: Array, gradient: Array | None = None) -> Face:
        """The face of a control. An unknown at a kink stays, unless the gradient pulls it off."""
        left, right = self.slopes(control)
        rises, falls = left == right, left == right
        if gradient is not None:
            rises, falls = rises | (gradient + right < 0), falls | (gradient + left > 0)
        sparse = self.weights > 0
        above = np.where(sparse & (control < 0), np.minimum(self.upper, 0), self.upper)
        below = np.where(sparse & (control > 0), np.maximum(self.lower, 0), self.lower)
        slope = np.where(rises, right, np.where(falls, left, 0))
        return Face(np.where(falls, below, control), np.where(rises, above, control), slope)

    def next_face(self, face: Face, control: Array, gradient: Array) -> Face:
        """Pin the free unknowns that left their interval, and free the pinned ones that pull.

        No unknown jumps from one bound to the other, which is what makes the plain active-set
        rule cycle when beta is small.
        """
        return self.face(
            np.clip(control, face.low, face.high), np.where(face.free, np.nan, gradient)
        )
