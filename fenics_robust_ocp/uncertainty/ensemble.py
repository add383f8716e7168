"""The scenarios: values of the random Functions and Constants, with weights."""

from collections.abc import Callable, Mapping
from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx import fem

from ..errors import ProblemError
from ..runtime.parallel import Array, together
from ..spaces.views import sharing

type Target = fem.Function | fem.Constant


def values_of(target: Any) -> Array:
    """A flat, writable view of the values of a Function or a Constant on this rank."""
    return (target.x.array if hasattr(target, "x") else target.value).reshape(-1)


def name_of(target: Target) -> str:
    """How messages call a Function or a Constant."""
    if hasattr(target, "x"):
        return f"Function {target.name!r}"
    return f"Constant of shape {np.shape(target.value)}"


def require_target(target: Any) -> None:
    """Refuse anything that cannot be random."""
    if not isinstance(target, fem.Function | fem.Constant):
        raise ProblemError(
            f"Only a fem.Function or a fem.Constant can be random, not a {type(target).__name__}. "
            "Pass the object that appears in the residual."
        )


class Ensemble:
    """A finite set of scenarios. Construction is collective over the ranks of a split mesh.

    Args:
        samples: For each random ``fem.Function`` or ``fem.Constant``, an array whose first axis
            is the sample. A Function's row is its ``x.array`` on this rank, ghosts included.
            Every rank passes all the rows. Arrays are not copied, and may be memory-mapped.
        weights: One positive number per sample. They are normalised; the default is equal.

    Attributes:
        targets: The random Functions and Constants.
        weights: The weights, which sum to one.
    """

    _redraw: Callable[[int, int], "Ensemble"] | None = None  # the same rule for a count and a seed
    _most = 0  # the largest count for that
    _settled = False  # whether nothing that the user does can change the samples

    def __init__(self, samples: Mapping[Target, Any], weights: Any = None) -> None:
        if not isinstance(samples, Mapping) or not samples:
            raise ProblemError(
                "An Ensemble needs a dict from each random Function or Constant to its samples, "
                "such as Ensemble({kappa: array})."
            )
        # On a split mesh an array can have the wrong width on some ranks only.
        meshes = [t.function_space.mesh for t in samples if isinstance(t, fem.Function)]
        with together(meshes[0].comm if meshes else MPI.COMM_SELF):
            tables = [_as_table(target, table) for target, table in samples.items()]
        counts = [table.shape[0] for table in tables]
        if len(set(counts)) > 1:
            raise ProblemError(
                f"The arrays hold different numbers of samples, {counts}. Give each the same "
                "number of rows."
            )
        sizes = [values_of(target).size for target in samples]
        self._set(
            tuple(samples),
            lambda indices: [
                np.reshape(table[indices], (len(indices), size))
                for table, size in zip(tables, sizes)
            ],
            normalised(weights, counts[0]),
            {"rule": "given"},
        )

    @classmethod
    def _lazy(cls, *parts: Any) -> "Ensemble":
        ensemble = cls.__new__(cls)
        ensemble._set(*parts)
        return ensemble

    def _set(
        self,
        targets: tuple[Target, ...],
        rows: Callable[[Array], list[Array]],
        weights: Array,
        origin: dict[str, Any],
    ) -> None:
        for target in targets:
            if len(both := sharing(targets, target)) > 1:
                raise ProblemError(
                    f"The {name_of(both[0])} and the {name_of(both[1])} share their values, so "
                    "the samples of one would overwrite the other's. Give those of the whole once."
                )
        self.targets = targets
        self.weights = weights
        self.weights.flags.writeable = False
        self._make_rows = rows
        self._origin = origin

    def __len__(self) -> int:
        return len(self.weights)

    def __repr__(self) -> str:
        return f"<Ensemble of {len(self)} samples of {', '.join(map(name_of, self.targets))}>"

    @property
    def _signed(self) -> bool:
        """Whether any weight is negative."""
        return bool(self.weights.min() < 0)

    @property
    def _drawn(self) -> bool:
        """Whether the samples may be random draws."""
        return self._origin["rule"] not in ("gauss", "sparse_grid") and not self._signed

    def _part(self, chosen: Array, weights: Array) -> "Ensemble":
        """Some of the samples, with new weights."""
        rows = self._make_rows
        part = self._lazy(self.targets, lambda some: rows(chosen[some]), weights, {"rule": "part"})
        part._settled = self._settled
        return part

    def sample(self, index: int) -> dict[Target, Array]:
        """The values of one sample: ``x.array`` for a Function, ``value`` for a Constant."""
        rows = self._rows(np.array([range(len(self))[index]]))
        return {
            target: row.reshape(target.ufl_shape if isinstance(target, fem.Constant) else -1)
            for target, row in zip(self.targets, rows, strict=True)
        }

    def _rows(self, indices: Array) -> list[Array]:
        """For each target, one finite row per index. Never collective, and safe in threads."""
        rows = [np.asarray(table, dtype=float) for table in self._make_rows(indices)]
        for target, table in zip(self.targets, rows, strict=True):
            finite = np.isfinite(table).all(axis=1)
            if not finite.all():
                raise ProblemError(
                    f"Sample {indices[np.argmin(finite)]} of the {name_of(target)} holds NaN or "
                    "infinite values. Mend or remove that sample."
                )
        return rows


def _as_table(target: Target, table: Any) -> Any:
    require_target(target)
    what = f"The samples of the {name_of(target)}"
    if isinstance(table, np.ndarray) or not hasattr(table, "shape") or hasattr(table, "to_numpy"):
        table = real_array(what, table)
    size, shape = values_of(target).size, tuple(table.shape)
    if isinstance(target, fem.Constant):
        allowed = [target.ufl_shape, (size,)]
    else:
        block = target.function_space.dofmap.index_map_bs
        allowed = [(size,), (size // block, block), (size // block, *target.ufl_shape)]
    if not shape or not shape[0] or shape[1:] not in allowed or np.prod(shape[1:]) != size:
        expected = ", ".join(["N", *map(str, allowed[0])])
        raise ProblemError(
            f"{what} have shape {shape}, but need shape ({expected}) with N >= 1: one row per "
            "sample, holding the values on this rank."
        )
    return table


def real_array(what: str, values: Any) -> Array:
    """An array of real numbers; ``what`` names them in the error."""
    try:
        array = np.asarray(values)
    except ValueError as error:
        raise ProblemError(f"{what} do not form an array. Give rows of one length.") from error
    if array.dtype.kind not in "fiub":
        raise ProblemError(f"{what} must be real numbers, not of type {array.dtype}.")
    return array


def normalised(weights: Any, count: int, signed: bool = False) -> Array:
    """Checked weights that sum to one. If ``signed``, some may be negative."""
    if weights is None:
        return np.full(count, 1 / count)
    weights = real_array("The weights", weights).astype(float)
    if weights.shape != (count,):
        raise ProblemError(
            f"The weights have shape {weights.shape}. Give one for each of the {count} samples."
        )
    bad = np.flatnonzero(~(np.isfinite(weights) & ((abs(weights) if signed else weights) > 0)))
    if len(bad):
        raise ProblemError(
            f"The weight of sample {bad[0]} is {weights[bad[0]]}. Weights must be "
            f"{'other than zero' if signed else 'positive'} and finite; leave out a sample that "
            "should not count."
        )
    weights /= abs(weights).max()
    if weights.sum() <= 1e-10 * abs(weights).sum():
        raise ProblemError("The weights must have a positive sum, since they are scaled by it.")
    return weights / weights.sum()
