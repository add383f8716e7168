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
    samples, for which a few of the others stand in; that slows Newton's method only slightly. Half
    of those are drawn by their part in the variance, since at times a few samples have most of it.
    """

    def __init__(self, samples: Samples, gamma: float) -> None:
        self._samples, self._gamma, self._counting = samples, gamma, np.zeros(0, bool)
        self._few: Samples | None = None

    def covering(self, counting: Array | None, energies: Array | None) -> Samples:
        """Some samples that include the marked ones; all, if none are marked.

        Sums over them need not be exact if there are the ``energies`` of `Sums`.
        """
        samples, given = self._samples, self._samples.weights
        if counting is None or not samples.may_pack:
            return samples
        size = np.count_nonzero(counting) + _OTHERS * (self._gamma > 0)
        sampled = 0.0 if energies is None else _LARGEST_SAMPLED_GAMMA
        if not 0 < 2 * size <= samples.count or self._gamma > sampled:
            return samples
        if self._few is None or not self._serves(counting):
            self.release()
            weights = given * counting
            if self._gamma and energies is not None:
                others = given * ~counting
                odds = 1 + energies * others.sum() / (others @ energies or 1)
                chosen, shares = representatives(others * odds, _OTHERS)
                shares = shares / odds[chosen]
                weights[chosen] += shares * others.sum() / shares.sum()
            chosen = np.flatnonzero(weights)
            self._few, self._counting = samples.subset(chosen, weights[chosen]), counting
        return self._few

    def _serves(self, counting: Array) -> bool:
        """Whether those that are packed include the marked ones, and not too many more."""
        return not (counting & ~self._counting).any() and 2 * counting.sum() > self._counting.sum()

    def release(self) -> None:
        """Drop the factors. Collective."""
        if self._few is not None:
            self._few.release()
            self._few = None
