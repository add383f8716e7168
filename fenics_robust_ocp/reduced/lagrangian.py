"""The terms of a Lagrangian, as the sweeps take them."""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ..discretization.limits import Split
from ..runtime.parallel import Array
from ..statement.risk import Curvature

if TYPE_CHECKING:
    from .of_control import OfControl


class Summand(NamedTuple):
    """``sum_i slopes_i c(y_i, u)`` for the functional c of a quantity; None stands for the loss."""

    number: int
    split: Split | None
    slopes: Array
    curvature: Curvature


class Lagrangian(NamedTuple):
    """All its terms share one adjoint for each sample.

    Attributes:
        slopes: The weights of the losses, unless they are the ensemble's.
        curvature: The Hessian of their risk.
        others: The constraints that depend on the samples.
        certain: Those that do not, with their multipliers.
    """

    slopes: Array | None
    curvature: Curvature
    others: list[Summand]
    certain: list[tuple[float, "OfControl"]]

    @property
    def curvatures(self) -> list[tuple[int, Curvature]]:
        """The quantities whose risks curve."""
        every = [(0, self.curvature), *((own.number, own.curvature) for own in self.others)]
        return [(number, own) for number, own in every if own.sizes.any()]

    def counting(self, curved: bool) -> Array | None:
        """The samples that have a slope, or a curvature if that is asked for; None for all."""
        if self.slopes is None:
            return None
        parts = [self.slopes, *(own.slopes for own in self.others)]
        return np.any(parts + [own.sizes for _, own in self.curvatures if curved], axis=0)
