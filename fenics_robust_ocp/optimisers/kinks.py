"""A constraint's term as a piecewise quadratic function of the violations at some contacts."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from ..linalg.lanczos import Operator
from ..runtime.parallel import Array


@dataclass(frozen=True)
class Springs:
    """A root C of the Hessian ``C' C`` in the violations: ``C = (I - means' means) links``.

    Attributes:
        links: One row for each spring, with what stretches it.
        means: One row of unit length for each group of springs that can all stretch for free.
    """

    links: sparse.csr_array
    means: sparse.csr_array

    @classmethod
    def of(
        cls, links: sparse.csr_array, strengths: Array, groups: Array | None = None
    ) -> "Springs":
        """From a strength for each link, which may be zero, and the number of any group."""
        kept = np.flatnonzero(strengths)
        roots, means = np.sqrt(strengths[kept]), sparse.csr_array((0, len(kept)))
        if groups is not None and len(kept):
            means = _unit_rows(np.unique(groups[kept], return_inverse=True)[1], roots)
        return cls(sparse.diags_array(roots, format="csr") @ links[kept], means)

    @classmethod
    def joined(cls, parts: list["Springs"], apart: bool = False) -> "Springs":
        """Several on the same violations, or each on its own."""
        links = (sparse.block_diag if apart else sparse.vstack)([p.links for p in parts], "csr")
        return cls(links, sparse.block_diag([own.means for own in parts], "csr"))

    def centred(self, stretches: Array) -> Array:
        """Without the means, along the first axis."""
        return stretches - self.means.T @ (self.means @ stretches)

    def __call__(self, changes: Array) -> Array:
        """``C changes``."""
        return self.centred(self.links @ changes)

    def forces(self, tensions: Array) -> Array:
        """``C' tensions``."""
        return self.links.T @ self.centred(tensions)

    def merged(self, runs: Array) -> "Springs":
        """With one spring for those that have the same number. It is a little softer."""
        merge = _unit_rows(runs, np.ones(len(runs)))
        return Springs(merge @ self.links, self.means @ merge.T)


def each_alone(count: int) -> sparse.csr_array:
    """Links that each hold one violation."""
    return sparse.eye_array(count, format="csr")


def _unit_rows(rows: Array, entries: Array) -> sparse.csr_array:
    lengths = np.sqrt(np.bincount(rows, entries**2))
    return sparse.csr_array((entries / lengths[rows], (rows, np.arange(len(rows)))))


# From the violations to the term's gradient in them, called the forces, and a way to its Hessian.
# That takes the forces that are expected at the minimum, and knows of the kinks on the way to them.
type Law = Callable[[Array], tuple[Array, Callable[[Array], Springs]]]


@dataclass(frozen=True)
class Kinks:
    """A term at one point. As a map, it is its Hessian with the violations taken for linear.

    Attributes:
        keys: Those of the contacts.
        samples: The sample of each.
        values: Their violations.
        law: The term.
        rates: From a change of the control to that of the violations.
        pull: The transpose of that.
        rows: The same for each row of a sparse matrix.
        flat: Whether those maps are the same at all points.
        most_rows: How many rows the preconditioner can afford.
    """

    keys: Array
    samples: Array
    values: Array
    law: Law
    rates: Operator
    pull: Operator
    rows: Callable[[sparse.csr_array], Array]
    flat: bool
    most_rows: int

    @cached_property
    def springs(self) -> Springs:
        """The term's Hessian in the violations."""
        forces, springs = self.law(self.values)
        return springs(forces)

    def __call__(self, direction: Array) -> Array:
        """The product with a change of the control."""
        if not self.springs.links.shape[0]:
            return np.zeros(len(direction))
        return self.pull(self.springs.forces(self.springs(self.rates(direction))))

    @cached_property
    def stiff(self) -> Array:
        """Rows K with ``K' K`` close to that. If too many, neighbours in a sample share one."""
        springs, links = self.springs, self.springs.links
        if (run := -(-links.shape[0] // self.most_rows)) > 1:
            single = np.diff(links.indptr) == 1
            owners = np.where(single, self.samples[links.indices[links.indptr[:-1]]], -1)
            starts = ~single | (np.diff(owners, prepend=-1) != 0)
            turns = np.arange(len(owners)) - np.flatnonzero(starts)[np.cumsum(starts) - 1]
            springs = springs.merged(np.cumsum(turns % run == 0) - 1)
        return springs.centred(self.rows(springs.links))
