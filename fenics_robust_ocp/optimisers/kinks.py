"""A constraint's term as a piecewise quadratic function of the violations at some contacts."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np
from scipy import sparse

from ..linalg.lanczos import Operator
from ..runtime.parallel import Array


@dataclass(frozen=True)
class Springs:
    """A root C of the Hessian ``C' C`` in the violations: ``C = (I - means' means) links``.

    Attributes:
        size: The number of violations.
        terms: The entries of the links: each has a spring, a violation and a factor.
        groups: For each spring, the number of a group whose common stretch is free, or -1.
        roots: The square root of each spring's strength.
    """

    size: int
    terms: tuple[Array, Array, Array]
    groups: Array
    roots: Array

    @classmethod
    def of(cls, strengths: Array, groups: Any = -1, owner: Any = None, shares: Any = 1.0) -> Self:
        """One for each violation, or for each ``owner`` of some shares of them."""
        owner = np.arange(len(strengths)) if owner is None else owner
        kept, roots = strengths > 0, np.sqrt(strengths)
        used = np.flatnonzero(factors := roots[owner] * shares)
        terms = (np.cumsum(kept) - 1)[owner[used]], used, factors[used]
        return cls(len(owner), terms, np.broadcast_to(groups, kept.shape)[kept], roots[kept])

    @classmethod
    def joined(cls, parts: list[Self], apart: bool = False) -> Self:
        """Several on the same violations, or each on its own."""
        terms, groups, count, first, group = [], [], 0, 0, 0
        for own in parts:
            terms.append((own.terms[0] + count, own.terms[1] + first, own.terms[2]))
            groups.append(np.where(own.groups < 0, -1, own.groups + group))
            count, first = count + len(own.roots), first + apart * own.size
            group += own.groups.max(initial=-1) + 1
        springs, violations, factors = map(np.concatenate, zip(*terms, strict=True))
        size, roots = first or parts[0].size, np.concatenate([own.roots for own in parts])
        return cls(size, (springs, violations, factors), np.concatenate(groups), roots)

    @cached_property
    def links(self) -> sparse.csr_array:
        """What stretches each spring."""
        return sparse.csr_array((self.terms[2], self.terms[:2]), (len(self.roots), self.size))

    @cached_property
    def _means(self) -> tuple[sparse.csr_array, sparse.csc_array]:
        members = np.flatnonzero(self.groups >= 0)
        groups, roots = self.groups[members], self.roots[members]
        lengths = np.sqrt(np.bincount(groups, roots**2))
        shape = len(lengths), len(self.roots)
        means = sparse.csr_array((roots / lengths[groups], (groups, members)), shape)
        return means, means.T

    def centred(self, stretches: Array) -> Array:
        """Without the means, along the first axis."""
        if self.groups.max(initial=-1) < 0:
            return stretches
        return stretches - self._means[1] @ (self._means[0] @ stretches)

    def __call__(self, changes: Array) -> Array:
        """``C changes``."""
        return self.centred(self.links @ changes)

    def forces(self, tensions: Array) -> Array:
        """``C' tensions``."""
        springs, violations, factors = self.terms
        return np.bincount(violations, factors * self.centred(tensions)[springs], self.size)

    def merged(self, runs: Array) -> "Springs":
        """With one spring for each run of them in a group. It is a little softer."""
        springs, violations, factors = self.terms
        roots, groups = np.sqrt(np.bincount(runs, self.roots**2)), np.zeros(runs[-1] + 1, int)
        groups[runs], factors = self.groups, factors * (self.roots / roots[runs])[springs]
        return Springs(self.size, (runs[springs], violations, factors), groups, roots)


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
        if not len(self.springs.roots):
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
            starts[1:] |= np.diff(springs.groups) != 0
            turns = np.arange(len(owners)) - np.flatnonzero(starts)[np.cumsum(starts) - 1]
            springs = springs.merged(np.cumsum(turns % run == 0) - 1)
        return springs.centred(self.rows(springs.links))
