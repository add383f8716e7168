"""The optimiser's multipliers as one table, which means the same on any number of ranks."""

from collections.abc import Sequence

import numpy as np

from ..discretization.limits import StateLimit
from ..discretization.system import System
from ..linalg.sparse import everywhere
from ..optimisers.seam import Multipliers
from ..reduced.contacts import Contacts
from ..runtime.parallel import Array
from .fingerprint import TOLERANCE
from .probes import Probes

COLUMNS = 7  # quantity, value, sample; and of a contact its side's sign, step, and dof's label


class MultiplierTable:
    """Turns keys into rows and back. A dof's *label* is what two probes have there. Collective."""

    def __init__(self, system: System) -> None:
        self._system = system
        limits = enumerate(system.limits, 1)
        self._contacts = {
            k: Contacts(own, system) for k, own in limits if isinstance(own, StateLimit)
        }
        if self._contacts:
            probes = Probes(system.states, system.problem._mesh)
            self._labels = np.c_[everywhere(system.states.comm, probes.left), probes.right]

    def rows(self, duals: Sequence[Multipliers]) -> Array:
        """One row for each multiplier."""
        tables = [np.zeros((0, COLUMNS))]
        for number, keys, values, _ in duals:
            tables.append(table := np.zeros((len(keys), COLUMNS)))
            table[:, 0], table[:, 1], table[:, 2] = number, values, keys
            if contacts := self._contacts.get(number):
                samples, sides, steps, unknowns = np.unravel_index(keys, contacts.shape)
                table[:, 2:] = np.c_[samples, contacts.signs[sides], steps, self._labels[unknowns]]
        return np.vstack(tables)

    def duals(self, table: Array) -> list[Multipliers]:
        """For each quantity, the multipliers of those rows that fit the problem."""
        duals, table = [], table[np.isin(table[:, 2], np.arange(self._system.count))]
        for number in range(1 + len(self._system.limits)):
            own = table[table[:, 0] == number]
            keys = own[:, 2].astype(np.int64)
            if contacts := self._contacts.get(number):
                keys = contacts.keys_of(keys, own[:, 3], own[:, 4], self._unknowns(own[:, 5:]))
            keys, firsts = np.unique(keys, return_index=True)
            duals.append(Multipliers(number, keys[keys >= 0], own[firsts[keys >= 0], 1]))
        return duals

    def _unknowns(self, labels: Array) -> Array:
        """The unknown of each label; -1 if none has it, or several, as on a submesh of facets."""
        from scipy.spatial import KDTree  # Slow to import, and needed only to resume.

        distances, nearest = KDTree(self._labels).query(labels, 2)
        return np.where((distances <= TOLERANCE).sum(axis=1) == 1, nearest[:, 0], -1)
