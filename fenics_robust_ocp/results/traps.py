"""Warnings for calls that are allowed, and yet likely to give a plausible wrong number."""

import hashlib
import logging
from collections import deque
from typing import Any

import numpy as np

from ..discretization.system import System
from ..runtime.parallel import Array, anywhere, together
from ..runtime.progress import report
from ..runtime.resources import serial_blas
from ..uncertainty.ensemble import name_of, values_of

# For the latest solves, a digest of the control and of the first sample. Contents are compared,
# since a control may come back as a copy, and an ensemble may be drawn again from its seed.
_designs: deque[bytes] = deque(maxlen=4096)


def _digest(*arrays: Array) -> bytes:
    digest = hashlib.blake2b(digest_size=16)
    for array in arrays:
        digest.update(np.ascontiguousarray(array))
    return digest.digest()


def _samples(system: System, *indices: int) -> list[Array]:
    with together(system.ranks.world), serial_blas():  # threads would round differently
        return system.ensemble._rows(np.array(indices))


def remember_design(system: System, control: Array) -> None:
    """Note that the system's samples have made this control. Collective."""
    _designs.append(_digest(control, *_samples(system, 0)))


def warn_if_not_fresh(system: System, control: Array, origin: Any) -> None:
    """Warn if the samples made the control, whose ensemble's origin may be known. Collective."""
    own, world = system.ensemble._origin, system.ranks.world
    seen = _digest(control, *_samples(system, 0)) in _designs
    if not anywhere(world, not seen) or (origin == own and own["rule"] != "given"):
        message = (
            "evaluate is using samples that made this control, so it looks better than it is. "
            "For a fair check, pass an ensemble drawn with another seed."
        )
        report(world, message, level=logging.WARNING)


class ChangeWatch:
    """Notices that what a `Solver` has read has since been changed. Collective."""

    def __init__(self, system: System) -> None:
        self._system = system
        self._read = self._told = self._digests()

    def _digests(self) -> list[tuple[str, bytes]]:
        system, problem = self._system, self._system.problem
        things = system.inputs.fixed(without=[problem.state, problem.control])
        return [
            *((f"the {name_of(thing)}", _digest(values_of(thing))) for thing in things),
            ("the bounds", _digest(*problem._bound_values())),
            ("the mesh", _digest(problem.state.function_space.mesh.geometry.x)),
            ("the ensemble's arrays", _digest(*_samples(system, 0, system.count - 1))),
        ]

    def warn(self) -> None:
        """Name what has changed, once for each change."""
        world, now = self._system.ranks.world, self._digests()
        if anywhere(world, now != self._told):
            self._told = now
            changed = [name for (name, new), (_, old) in zip(now, self._read) if new != old]
            if names := sorted(set().union(*world.allgather(changed))):
                message = (
                    "Since this Solver was made, there has been a change in %s. A Solver does "
                    "not follow changes: make a new one."
                )
                report(world, message, " and ".join(names), level=logging.WARNING)
