"""An approximate inverse of the reduced Hessian that holds for every beta.

The surrogate's pencil ``G* u = mu R u`` gives the modes, and the calibration gives the true
Hessian's size on them, ``beta + c(mu) mu``. The inverse of that is fitted by the filters.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import linalg

from ..backends.protocol import Backend
from ..linalg.lanczos import Operator
from ..optimisers.controls import Controls
from ..optimisers.seam import Model
from ..runtime.parallel import Array
from ..sweeps.fixed import FixedMatrices
from ..sweeps.hessian import Misfit
from .calibration import Calibration
from .filters import Filters
from .resolvents import SHIFTS, Resolvents


class Fitted:
    """Builds what a solve needs when it first needs it, and keeps it for later solves.

    Args:
        misfit: The part of the Hessian that takes sweeps.
        fixed: The solvers of the fixed matrices, among them the norm.
        known: The part of the misfit that the norm holds already.

    Attributes:
        top: Once prepared, the largest mu.
        offset: What the Hessian has of the norm's matrix beside beta.
        most_rows: For how many rows it is worth applying.
        marching: Once prepared, whether its filters march in time. The resolvents are then rough.
    """

    marching, offset = False, 0.0
    _filters: Any
    _resolvents: Resolvents
    _calibration: Calibration  # against the filters' modes
    _of_model: Calibration  # against G*

    def __init__(self, misfit: Misfit, fixed: FixedMatrices, known: Operator | None) -> None:
        self.misfit, self._fixed, self._known = misfit, fixed, known
        self.controls, self.top, self._shifts = fixed.controls, 0.0, np.zeros(0)
        self._latest: tuple[Any, ...] = ()

    @property
    def most_rows(self) -> int:  # noqa: D102
        return 2**31

    def prepare(self, beta: float, gamma: float) -> None:
        """Calibrate for this beta and all larger ones, unless that has been done."""
        raise NotImplementedError

    def _on_face(self, free: Array) -> Filters:
        raise NotImplementedError

    def inverse(
        self, beta: float, gamma: float, free: Array | None = None, lean: bool = False
    ) -> Operator:
        """A symmetric positive definite map close to the inverse Hessian on the free unknowns.

        A ``lean`` one has a single shift, so that rows fill the lanes in place of the shifts.
        """
        make = self._lean if lean else self._inverse
        if free is not None:
            return make(beta, gamma, free)
        if self._latest[:3] != (beta, gamma, lean):  # the very same map, whose products are kept
            self._latest = beta, gamma, lean, make(beta, gamma, None)
        return self._latest[3]

    def _lean(self, beta: float, gamma: float, free: Array | None) -> Operator:
        if not (model := self.model(beta, gamma)).exact:
            return self._inverse(beta, gamma, free)
        return model.inverse(np.ones(self.controls.cost.rows, bool) if free is None else free)

    def _inverse(self, beta: float, gamma: float, free: Array | None) -> Operator:
        self.prepare(beta, gamma)
        filters = self._filters if free is None else self._on_face(free)
        apply = filters.preconditioner(self._weights(beta, gamma))
        mask = 1.0 if free is None else free
        ranks = self.controls.ranks
        return lambda r: ranks.agree(
            mask * np.reshape([*map(apply, np.atleast_2d(mask * r))], r.shape)
        )

    def _weights(self, beta: float, gamma: float) -> Array:
        """Those of the filters."""
        mu = np.geomspace(min(self._shifts[0], beta) / 100, 3 * max(self.top, self._shifts[0]), 200)
        size, filters = self._calibration.size(mu, beta, gamma), self._filters
        # Filters in time shift the phase too, so weights of both signs could cancel.
        return fit(filters.symbols(mu), size ** (-1 / filters.power), self.marching)

    def model(self, beta: float, gamma: float) -> Model:
        """The ``b R + c G*`` that is closest to the Hessian."""
        self.prepare(beta, gamma)
        return _Surrogate(
            self.controls, self._resolvents, *self._closest(beta, gamma), not self.marching
        )

    def _closest(self, beta: float, gamma: float) -> tuple[float, float]:
        top, calibration = max(self.top, beta), self._of_model
        mu = np.geomspace(min(beta, top / 10), top, 20)
        ratios, least = calibration.ratio(mu, gamma), beta
        if calibration.rest is not None:
            least = float(calibration.size(self._shifts[:1], beta, gamma)[0])
            ratios = np.maximum((calibration.size(mu, beta, gamma) - least) / mu, ratios / 100)
            ratios = ratios[mu * ratios >= least / 2] if top * ratios[-1] >= least else ratios[-1:]
        return least, float(np.sqrt(ratios.min() * ratios.max()))


@dataclass
class _Surrogate:
    """The `Model` ``least R + factor G*``."""

    controls: Controls
    resolvents: Resolvents
    least: float
    factor: float
    exact: bool

    def __call__(self, direction: Array) -> Array:
        of_cost = self.least * self.controls.norm_matrix(direction)
        return self.controls.ranks.agree(self.factor * self.resolvents.misfit(direction) + of_cost)

    def inverse(self, free: Array, diagonal: Array | float = 0.0) -> Operator:
        if not np.isscalar(diagonal):
            free = free / np.sqrt(
                1 + diagonal / (self.least * self.controls.norm_matrix.diagonal())
            )
        resolve = self.resolvents.factorise(np.array([self.least / self.factor]), free)
        return lambda rows: resolve(rows).reshape(rows.shape) / self.least


def choose_shifts(top: float, beta: float, backend: Backend) -> Array:
    """Shifts from below beta up to the top of the spectrum."""
    top = max(top, 3 * beta)
    least = max(beta / 10, top * 1e-16)
    if backend.lanes == 1:  # each shift costs a solve of its own
        return np.geomspace(least, top, 1 + math.ceil(math.log10(top / least) / 1.5))
    if backend.name != "multigrid":  # whose solves would have to be more accurate
        least = min(least, top * 1e-7)
    return np.geomspace(least, top, SHIFTS if least > top * 1e-10 else 2 * SHIFTS)


def fit(symbols: Array, target: Array, positive: bool) -> Array:
    """Weights that bring the symbols to the target in relative least squares, and stay positive."""
    relative = symbols / target[:, None]
    scale = relative.max(axis=0)
    ridge = 0.02 * np.eye(len(scale))
    rhs = np.append(np.ones(len(target)), np.zeros(len(scale)))
    weights = linalg.lstsq(np.vstack([relative / scale, ridge]), rhs)[0] / scale
    if positive or (relative @ weights).min() < 0.3:
        from scipy.optimize import nnls

        weights = nnls(relative / scale, rhs[: len(target)])[0] / scale
    return weights
