"""The derivatives of each sample's loss and equation at a control, in the state and the control."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from ..discretization.snapshot import Inputs
from ..discretization.system import System
from ..runtime.parallel import Array
from .groups import Group, Remembered, Rows
from .response import Extra


class Expansion:
    """The losses and their gradients, given the states. A fixed quadratic needs no assembly.

    Attributes:
        on_control: The rows of the gradient in the control; None if the loss does not hold it.
        prefix: That of its slots, which tells a constraint's from the loss's.
    """

    def __init__(self, system: System, states: Rows, control: Array, prefix: str = "") -> None:
        self.system, self.states, self.prefix = system, states, prefix
        # A closure and no method, so that no cycle keeps a point's memory alive.
        self.inputs = inputs = partial(_inputs, system, states, control)
        self.on_control: Rows | None = None
        self._rest: Rows | None = None
        if (rest := system.rest) is not None:
            self._rest = Remembered(
                lambda group: rest.on_states(inputs(group)), prefix + "on states"
            )
            if (direct := rest.on_control) is not None:
                self.on_control = Remembered(
                    lambda group: direct(inputs(group)), prefix + "on control"
                )

    def on_states(self, group: Group) -> Array:
        """The rows of the gradient in the state."""
        rows = self.system.loss.gradient(self.states(group))
        return rows if self._rest is None else np.add(rows, self._rest(group), out=rows)

    def rates(self, group: Group, changes: Array, direction: Array) -> Array:
        """This rank's part of each loss's derivative along a direction and its states' changes."""
        rates = np.vecdot(self.on_states(group), changes)
        return rates if self.on_control is None else rates + self.on_control(group) @ direction

    def weighted(self, factors: Array) -> Extra:
        """The gradients times a factor for each sample of the ensemble."""
        return partial(self._weighted, self.on_states, factors)

    def rest(self, factors: Array) -> list[Extra]:
        """The same without the fixed quadratic's part, if anything is left."""
        return [] if self._rest is None else [partial(self._weighted, self._rest, factors)]

    def _weighted(
        self, rows: Rows, factors: Array, group: Group, _: Array
    ) -> tuple[Array, Array | None]:
        own, direct = factors[group.indices], self.on_control
        return own[:, None] * rows(group), None if direct is None else own @ direct(group)


def _inputs(system: System, states: Rows, control: Array, group: Group) -> Inputs:
    return system.scenarios.at(group.indices, states(group), control)


class Bending:
    """The matrices of `System.bends`, for a density of each sample's loss and the rows p_i.

    Those are the adjoints ``A_i^-T`` of the gradient of what is differentiated.
    """

    def __init__(self, expansion: Expansion, densities: Array, adjoints: Rows) -> None:
        system, bends = expansion.system, expansion.system.bends
        assert bends is not None
        self._bends, multiplier = bends, -system.sign * ~system.prescribed

        def entries(assemble: Callable[[Inputs], Array], group: Group) -> Array:
            inputs, own = expansion.inputs(group), densities[group.indices]
            return assemble(bends.weighted(inputs, own, lambda: multiplier * adjoints(group)))

        self.entries = {
            k: Remembered(partial(entries, a), expansion.prefix + k)
            for k, a in bends.blocks.items()
        }

    def rows(self, group: Group, changes: Array, direction: Array) -> list[Array | None]:
        """The products with (change of the state, direction): rows on each, or None for zero."""
        entries = {key: own(group) for key, own in self.entries.items()}
        rows = self._bends.multiply(entries, {"y": changes, "u": direction})
        return [rows.get("y"), rows.get("u")]

    def times(self, direction: Array) -> Extra:
        """The same as a term of a Hessian's product."""

        def extra(group: Group, changes: Array) -> tuple[Array | None, Array | None]:
            on_states, on_control = self.rows(group, changes, direction)
            return on_states, None if on_control is None else on_control.sum(axis=0)

        return extra

    def energies(self, group: Group, changes: Array, direction: Array) -> Array:
        """This rank's part of each sample's quadratic form."""
        pairs = zip(self.rows(group, changes, direction), (changes, direction), strict=True)
        return np.sum([np.vecdot(rows, of) for rows, of in pairs if rows is not None], axis=0)


class Second(NamedTuple):
    """The second derivatives of ``slopes @ losses``: the constant O, and any `Bending`."""

    expansion: Expansion
    slopes: Array | None
    bending: Bending | None

    def of(self, weights: Array) -> Array:
        """The slopes, which are some weights if there are none."""
        return weights if self.slopes is None else self.slopes

    def _of_bowl(self, group: Group, changes: Array) -> Array:
        slopes = group.weights if self.slopes is None else self.slopes[group.indices]
        return slopes[:, None] * self.expansion.system.loss.hessian(changes)

    def times(self, direction: Array) -> Extra:
        """Their term of a Hessian's product."""
        bent = self.bending and self.bending.times(direction)

        def extra(group: Group, changes: Array) -> tuple[Array | None, Array | None]:
            on_states, on_control = bent(group, changes) if bent else (None, None)
            rows = self._of_bowl(group, changes)
            return rows if on_states is None else rows + on_states, on_control

        return extra

    def energies(self, group: Group, changes: Array, direction: Array) -> Array:
        """This rank's part of each sample's quadratic form."""
        bent = self.bending.energies(group, changes, direction) if self.bending else 0
        return bent + np.vecdot(changes, self._of_bowl(group, changes))
