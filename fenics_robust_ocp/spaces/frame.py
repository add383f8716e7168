"""Where the nodes of some meshes were."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np


class Frame:
    """A copy of the geometry of some meshes, since DOLFINx reads that anew in every assembly.

    Args:
        meshes: DOLFINx's, or their C++ objects.
        earlier: One whose meshes it has too, as they were then.
    """

    def __init__(self, meshes: Iterable[Any] = (), earlier: "Frame | None" = None) -> None:
        self._nodes: dict[Any, Any] = {} if earlier is None else dict(earlier._nodes)
        for domain in meshes:
            if (domain := getattr(domain, "_cpp_object", domain)) not in self._nodes:
                self._nodes[domain] = domain.geometry.x.copy()

    def moved(self) -> list[Any]:
        """The meshes whose nodes on this rank are elsewhere now."""
        return [own for own, x in self._nodes.items() if not np.array_equal(own.geometry.x, x)]

    def restore(self) -> None:
        """Put the nodes back where they were."""
        for domain in self.moved():
            domain.geometry.x[:] = self._nodes[domain]

    @contextmanager
    def restored(self) -> Iterator[None]:
        """Put them back for the time of a block."""
        present = Frame(self.moved())
        try:
            self.restore()
            yield
        finally:
            present.restore()
