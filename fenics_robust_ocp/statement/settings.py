"""The attributes of a problem and of its parts, which the user may go on changing."""

import copy
from contextlib import suppress
from typing import Any

import numpy as np
import ufl

from ..errors import ProblemError
from ..runtime.parallel import Array
from ..uncertainty.ensemble import Ensemble
from .constraints import Constraint, StateBounds
from .problem import Problem
from .risk import Risk
from .time_steps import TimeSteps

_HOLDERS = (Problem, TimeSteps, Constraint, StateBounds, Ensemble)
_SCALES = (1e-6, 1e-2, 1.0, 1e2, 1e6)


def frozen(thing: Any, made: dict[int, Any] | None = None) -> Any:
    """A copy that no assignment to an attribute, a list or an array reaches.

    It shares the Functions, the Constants and the meshes. MeshTags cannot be changed.
    """
    made = {} if made is None else made
    if isinstance(thing, _HOLDERS):
        other = copy.copy(thing)
        vars(other).update({name: frozen(own, made) for name, own in vars(thing).items()})
        return other
    if isinstance(thing, list | tuple):
        return (list if isinstance(thing, list) else tuple)(frozen(own, made) for own in thing)
    if isinstance(thing, np.ndarray) and thing.flags.writeable:
        return thing.copy()
    if isinstance(thing, ufl.Form) and (lists := _listed_tags(thing)):
        for tags in lists:  # integrals that share their tags must go on doing so
            made[id(tags)] = made.get(id(tags)) or frozen(tags)
        terms = ((term, made.get(id(term.subdomain_data()))) for term in thing.integrals())
        return ufl.Form(
            [t if tags is None else t.reconstruct(subdomain_data=tags) for t, tags in terms]
        )
    return thing


def described(thing: Any) -> Any:
    """A value that differs after any change that `frozen` keeps out."""
    if isinstance(thing, _HOLDERS):
        return {name: described(own) for name, own in vars(thing).items() if name[0] != "_"}
    if isinstance(thing, list | tuple):
        return list(map(described, thing))
    if isinstance(thing, np.ndarray) and thing.flags.writeable:
        return hash(thing.tobytes())
    if isinstance(thing, ufl.Form):
        return id(thing), described(_listed_tags(thing))
    return thing if isinstance(thing, int | float) else id(thing)


def _listed_tags(form: ufl.Form) -> list[Any]:
    given = (term.subdomain_data() for term in form.integrals())
    return list({id(tags): tags for tags in given if isinstance(tags, list)}.values())


class RiskMark:
    """A risk's values for some losses. A user's own may read anything, so no copy would hold it."""

    def __init__(self, risk: Risk, weights: Array) -> None:
        self._risk, self._weights = risk, weights
        self._values = self._probe()

    def _probe(self) -> Array:
        values = np.full(len(_SCALES), np.nan)
        if type(self._risk).__module__ != Risk.__module__:  # those are immutable
            losses = np.random.default_rng(0).uniform(0.1, 2, len(self._weights))
            for position, scale in enumerate(_SCALES):
                with suppress(Exception), np.errstate(all="ignore"):  # they may be out of range
                    values[position] = self._risk.value(scale * losses, self._weights)
        return values

    def require_same(self) -> None:
        """Refuse a risk that gives other values now."""
        if not np.allclose(self._probe(), self._values, 1e-12, 0, equal_nan=True):
            raise ProblemError(
                f"The risk measure {self._risk!r} has changed since the problem was read. Undo "
                "the change, make a new Solver, or pass it to solve as risk=."
            )
