"""The samples that count under a risk measure, packed into batches of their own."""

import numpy as np

from ..preconditioner.deflation import representatives
from ..runtime.parallel import Array
from ..sweeps.samples import Samples

_OTHERS = 128
_LARGEST_SAMPLED_GAMMA = 1.0


class Packing:
    """Keeps the factors of the samples that count, while those stay the same.

    With gamma = 0, sums over them are exact. A moderate gamma adds a small term over all the
    samples, for which a few of the others stand in; that slows Newton's method only slightly.
    """

    def __init__(self, samples: Samples, gamma: float) -> None:
        self._all, self._gamma = samples, gamma
        self._few: Samples | None = None
        self._counting = np.zeros(0, bool)

    def covering(self, counting: Array, exact: bool) -> Samples:
        """Samples that include the marked ones."""
        size = np.count_nonzero(counting) + _OTHERS * (self._gamma > 0)
        sampled = 0.0 if exact else _LARGEST_SAMPLED_GAMMA
        if not 0 < 2 * size <= self._all.count or self._gamma > sampled:
            return self._all
        if self._few is None or not np.array_equal(counting, self._counting):
            self.release()
            weights = self._all.system.weights * counting
            if self._gamma:
                others = self._all.system.weights * ~counting
                chosen, shares = representatives(others, _OTHERS)
                weights[chosen] += shares * others.sum()
            chosen = np.flatnonzero(weights)
            self._few, self._counting = self._all.subset(chosen, weights[chosen]), counting
        return self._few

    def release(self) -> None:
        """Drop the factors. Collective."""
        if self._few is not None:
            self._few.release()
            self._few = None
