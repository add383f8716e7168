"""All that a function of the user's can get at, found without calling it.

That tells whether it could read some Functions, and lets it be run again as if for the first time.
"""

import copy
import dis
import gc
import io
import itertools
import logging
import operator
import random
import sys
import sysconfig
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import partial
from types import (
    CellType,
    CodeType,
    FunctionType,
    MemberDescriptorType,
    ModuleType,
    SimpleNamespace,
)
from typing import Any

from petsc4py import PETSc

import numpy as np
import ufl
from dolfinx import cpp, fem, mesh
from ufl.corealg.traversal import traverse_unique_terminals

from ..spaces.views import storage_of
from ..statement import forms
from .snapshot import array_of

type Swap = Callable[[Any], Any]

_PACKAGE = __name__.partition(".")[0]
_STANDARD = sysconfig.get_path("stdlib")
_ATOMS = (str, bytes, int, float, np.generic, type(None), CodeType, MemberDescriptorType)
_INERT = (*_ATOMS, logging.Logger, mesh.Mesh, ufl.Mesh, ufl.FunctionSpace)
_WRAPPERS = (dict, list, tuple, deque, partial, staticmethod, classmethod)
_COMPUTED_NAMES = {"getattr", "attrgetter", "vars", "__dict__", "globals", "eval", "exec"}
_MISSING = object()


class Reach:
    """Follows closures, containers and forms, and the globals and attributes that the code names.

    The code of libraries is not read, so all the attributes of their objects count.
    """

    def __init__(self, start: Any, home: str | None = None) -> None:
        inner = start.func if isinstance(start, partial) else start
        self._home = home or str(getattr(inner, "__module__", "")).partition(".")[0]
        self._names: set[str] = set()
        known = -1
        while known < len(self._names):  # later code may name attributes of earlier objects
            known, waiting = len(self._names), [start]
            self._found: dict[int, Any] = {}
            self._variables: list[tuple[Any, Iterable[str]]] = []
            self._classes: set[tuple[type, bool]] = set()
            while waiting:
                if id(thing := waiting.pop()) not in self._found:
                    self._found[id(thing)] = thing
                    waiting += [own for own in self._parts(thing) if not isinstance(own, _INERT)]
        self._iterators = [
            own
            for own in self._found.values()
            if isinstance(own, Iterator) and not type(own).__dictoffset__
        ]

    def touches(self, things: Sequence[Any]) -> bool:
        """Whether the values of any of some Functions and Constants are within reach."""
        arrays = [array_of(storage_of(thing)) for thing in things]
        found = (own for own in self._found.values() if isinstance(own, np.ndarray))
        return any(np.may_share_memory(own, array) for own in found for array in arrays)

    def touches_in_iterator(self, things: Sequence[Any]) -> bool:
        """Whether an iterator does. It cannot be wound back, so it only ever runs once."""
        return Reach(self._iterators, self._home).touches(things)

    @contextmanager
    def repeating(self) -> Iterator[Callable[[], None]]:
        """Gives a way back to the start of the block. Only the work before its first use stays."""
        iterators = [] if "send" in self._names else self._iterators
        tees = {id(own): itertools.tee(own, 1)[0] for own in iterators}
        start, ends = self._saved(), list[Any]()

        def begin() -> dict[int, Any]:
            start(stand_ins := {key: copy.copy(tee) for key, tee in tees.items()})
            return stand_ins

        def rewind() -> None:
            ends[:] = ends or [self._saved()]
            begin()

        first = begin()
        try:
            yield rewind
        finally:
            (ends or [self._saved()])[0]({id(first[id(own)]): own for own in iterators})

    def _saved(self) -> Callable[[dict[int, Any]], None]:
        """A way back to the present contents, with other objects in the place of some, by id."""
        steps = [*filter(None, map(_contents, [*self._found.values(), np.random, random]))]
        steps += [_variable(owner, name) for owner, names in self._variables for name in names]

        def restore(others: dict[int, Any]) -> None:
            for step in steps:
                step(lambda value: others.get(id(value), value))

        return restore

    def _is_users(self, module: Any) -> bool:
        """Installed code is a library's, unless the function at the start comes from there."""
        path = str(getattr(sys.modules.get(module), "__file__", None))
        top = str(module).partition(".")[0]
        if top == _PACKAGE or top in sys.builtin_module_names:
            return False
        return top == self._home or not (path.startswith(_STANDARD) or "-packages" in path)

    def _parts(self, thing: Any) -> Iterable[Any]:
        if (held := _numbers_in(thing)) is not None:
            return held
        if isinstance(thing, FunctionType):
            return self._of_function(thing)
        if isinstance(thing, ModuleType):
            return self._attributes(thing, True) if self._is_users(thing.__name__) else ()
        if isinstance(thing, type):
            return self._of_class(thing, True)
        parts = self._of_class(kind := type(thing), False)
        if not kind.__dictoffset__:
            if self._is_users(kind.__module__):
                self._variables.append((thing, self._names))  # its slots
            return parts + [own for own in gc.get_referents(thing) if own is not kind]
        named = kind is SimpleNamespace or str(kind.__module__).startswith(_PACKAGE)
        parts += self._attributes(thing, named or self._is_users(kind.__module__))
        if isinstance(thing, _WRAPPERS):
            parts += [own for own in gc.get_referents(thing) if own is not vars(thing)]
        return parts

    def _of_class(self, kind: type, called: bool) -> list[Any]:
        """An object's constructor names all its attributes, but has run already."""
        if (kind, called) in self._classes:
            return []
        self._classes.add((kind, called))
        parts = []
        for base in (own for own in kind.__mro__ if self._is_users(own.__module__)):
            special = {k for k, own in vars(base).items() if k.startswith("__") and callable(own)}
            special -= set() if called else {"__init__", "__post_init__", "__repr__", "__eq__"}
            parts += [*self._attributes(base, True), *(vars(base)[name] for name in special)]
        return parts

    def _attributes(self, thing: Any, named: bool) -> list[Any]:
        names = self._names if named and self._names.isdisjoint(_COMPUTED_NAMES) else {*vars(thing)}
        self._variables.append((thing, names))
        return [vars(thing).get(name) for name in names]

    def _of_function(self, function: FunctionType) -> list[Any]:
        cells = zip(function.__code__.co_freevars, function.__closure__ or (), strict=True)
        parts: list[Any] = [cell for name, cell in cells if name != "__class__"]  # that of super()
        parts += [function.__defaults__, function.__kwdefaults__]
        parts += self._attributes(function, False)
        if not self._is_users(function.__globals__.get("__name__")):
            return parts
        names, codes = set(), [function.__code__]
        for code in codes:
            codes += [own for own in code.co_consts if isinstance(own, CodeType)]
            for step in dis.get_instructions(code):
                if step.opname.endswith("_GLOBAL") or step.opname == "LOAD_NAME":
                    names.add(step.argval)
                elif step.opname == "IMPORT_NAME":
                    parts.append(sys.modules.get(step.argval))
            self._names.update(code.co_names)
        if names & {"globals", "eval", "exec"}:
            names = {name for name in function.__globals__ if not name.startswith("__")}
        self._variables.append((function.__globals__, names))
        return parts + [function.__globals__.get(name) for name in names]


def _numbers_in(thing: Any) -> Iterable[Any] | None:
    """The parts of arrays, expressions and the objects of DOLFINx and PETSc; None for others."""
    if isinstance(thing, np.ndarray):
        return thing.flat if thing.dtype == object else ()
    if isinstance(thing, io.IOBase):
        return ()
    if isinstance(thing, memoryview):
        return [thing.obj]
    if isinstance(thing, fem.Function | fem.Constant | cpp.fem.Function_float64):
        return [array_of(storage_of(thing))]
    if isinstance(thing, cpp.fem.Constant_float64 | cpp.la.Vector_float64):
        return [array_of(thing)]
    if isinstance(thing, cpp.fem.DirichletBC_float64):
        return [thing.value]
    if isinstance(thing, cpp.fem.Form_float64):
        return [*thing.coefficients, *thing.constants]
    if isinstance(thing, ufl.Form):
        return forms.inputs_of(thing)
    if isinstance(thing, ufl.classes.Expr):
        return traverse_unique_terminals(thing)
    if isinstance(thing, PETSc.Vec):
        return [thing.array_r] if thing and thing.getType() in ("seq", "mpi") else ()
    return None


def _contents(thing: Any) -> Callable[[Swap], Any] | None:
    """A way to put back what a container or a generator of random numbers holds now."""
    if isinstance(thing, np.ndarray):
        if not thing.flags.writeable or isinstance(thing, np.memmap):
            return None
        array = thing.copy()
        return lambda swap: np.copyto(thing, array)
    if isinstance(thing, list | deque | set | dict):
        return partial(_refill, thing, _items(thing))
    if isinstance(thing, io.IOBase):
        with suppress(OSError, ValueError):  # it is closed, or has no position
            place = thing.tell()
            return None if thing.writable() else lambda swap: thing.seek(place)
    if isinstance(thing, CellType):
        return _attribute(thing, "cell_contents")
    if isinstance(thing, np.random.BitGenerator):
        return _attribute(thing, "state")
    if thing is np.random or isinstance(thing, np.random.RandomState):
        state = thing.get_state(legacy=False)
        return lambda swap: thing.set_state(state)
    if thing is random or type(thing) is random.Random:
        position = thing.getstate()
        return lambda swap: thing.setstate(position)
    return None


def _items(container: Any) -> list[Any]:
    return [*container, *(container.values() if isinstance(container, dict) else ())]


def _refill(container: Any, items: list[Any], swap: Swap) -> None:
    items, present = list(map(swap, items)), _items(container)
    if len(items) == len(present) and all(map(operator.is_, items, present)):
        return
    container.clear()
    if isinstance(container, dict):
        container.update(dict(zip(items, items[len(items) // 2 :])))
    else:
        (container.update if isinstance(container, set) else container.extend)(items)


def _attribute(owner: Any, name: str) -> Callable[[Swap], None]:
    """The same for an attribute that lies in no dict."""

    def read() -> Any:
        try:
            return getattr(owner, name)
        except (AttributeError, ValueError):  # an empty slot or cell
            return _MISSING

    return _restorer(read, partial(setattr, owner, name), partial(delattr, owner, name))


def _variable(owner: Any, name: str) -> Callable[[Swap], None]:
    """The same for a global, given the dict of them, or for an object's or a class's attribute."""
    slot = vars(type(owner)).get(name)
    if isinstance(slot, MemberDescriptorType) and not name.startswith("__"):
        return _attribute(owner, name)
    space = owner if type(owner) is dict else getattr(owner, "__dict__", {})
    read = partial(space.get, name, _MISSING)
    if isinstance(owner, type):
        return _restorer(read, partial(setattr, owner, name), partial(delattr, owner, name))
    return _restorer(read, partial(space.__setitem__, name), partial(space.pop, name))


def _restorer(read: Any, write: Any, delete: Any) -> Callable[[Swap], None]:
    value = read()

    def restore(swap: Swap) -> None:
        if read() is not (wanted := swap(value)):
            _ = delete() if wanted is _MISSING else write(wanted)

    return restore
