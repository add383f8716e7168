"""The states of a steady nonlinear equation, kept as starting values for Newton's method."""

import numpy as np

from ..runtime.parallel import Array


class Guesses:
    """Those at one control. They go by the samples' numbers, so any batch may ask for them.

    Args:
        control: The control.
        kept: This rank's samples, or none of them.
        start: Where Newton's method starts for the others.
        sketches: Better starting values for those, which all controls share.

    Attributes:
        rows: The kept states, or starting values for them.
        before: Those at the control that the starting values came from.
        leap: Whether the control is so far from that one that its states would mislead others.
    """

    def __init__(
        self, control: Array, kept: Array, start: Array, sketches: "Sketches | None" = None
    ) -> None:
        self.control, self.start, self._kept, self._sketches = control, start, kept, sketches
        self.rows, self._found = np.tile(start, (len(kept), 1)), np.zeros(len(kept), bool)
        self.before: Guesses | None = None
        self.leap = False

    def following(self, control: Array, start: Array, kept: Array, leap: bool) -> "Guesses":
        """Those at another control, which start from these."""
        if self.before is not None:
            self.before.forget()  # a preconditioner may still refer to it
        other = Guesses(control, kept, start, self._sketches)
        other.before, other.leap, self.before = self, leap, None
        other.rows[: len(self.rows)] = self.rows
        return other

    def forget(self) -> None:
        """Keep no states from now on."""
        self._kept, self._found, self.rows = self._kept[:0], self._found[:0], self.rows[:0].copy()

    def read(self, indices: Array) -> tuple[Array, bool]:
        """The best rows at hand for some samples in rising order, and whether all are solved."""
        places = places_of(indices, self._kept)
        if len(places) == len(indices) and self._found[places].all():
            run = (np.diff(places) == 1).all()  # which needs no copy
            return self.rows[slice(places[0], places[-1] + 1) if run else places], True
        states = np.empty((len(indices), len(self.start)))
        states[: len(places)], states[len(places) :] = self.rows[places], self.start
        if self._sketches is not None:
            self._sketches.read(indices, states)
        return states, False

    def write(self, indices: Array, states: Array) -> None:
        """Take note of solved ones."""
        places = places_of(indices, self._kept)
        self.rows[places], self._found[places] = states[: len(places)], True
        if self._sketches is not None:
            self._sketches.write(indices, states, not self.leap)


class Sketches:
    """Each sample's latest state to three digits, in an eighth of the memory of two `Guesses`.

    Args:
        indices: The samples that get one, in rising order.
        origin: The user's starting values, from which the difference is stored.
    """

    def __init__(self, indices: Array, origin: Array) -> None:
        self._indices, self._origin = indices, origin
        self._rows = np.empty((len(indices), len(origin)), np.float16)
        self._scales = np.full(len(indices), np.nan)

    def forget(self) -> None:
        """Drop them all."""
        self._scales[:] = np.nan

    def read(self, indices: Array, states: Array) -> None:
        """Overwrite the rows of those of some samples that have a sketch."""
        places = places_of(indices, self._indices)
        known = np.flatnonzero(np.isfinite(self._scales[places]))
        places = places[known]
        states[known] = self._scales[places, None] * self._rows[places] + self._origin

    def write(self, indices: Array, states: Array, replace: bool) -> None:
        """Take note of some samples' states; without ``replace``, of the new samples' alone."""
        places = places_of(indices, self._indices)
        wanted = np.flatnonzero(replace | np.isnan(self._scales[places]))
        rows = states[wanted] - self._origin
        scales = abs(rows).max(axis=1, initial=1e-290) / 2**15
        self._rows[places[wanted]], self._scales[places[wanted]] = rows / scales[:, None], scales


def places_of(indices: Array, first: Array) -> Array:
    """Where some of a rank's samples lie among its first ones, as far as they do. Both rise."""
    places = np.searchsorted(first, indices)
    return places[places < len(first)]
