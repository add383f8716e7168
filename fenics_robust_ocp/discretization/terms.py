"""One term of the state equation, as a function of the sample."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import ufl
from scipy import sparse

from ..runtime.parallel import Array
from ..spaces.views import sharing
from ..statement import forms
from ..uncertainty.ensemble import Ensemble
from .linear_map import probe_map
from .snapshot import Inputs
from .unknowns import Unknowns


@dataclass
class Term:
    """The entries of a matrix or a vector: ``entries @ coefficients(rows)[i]`` for sample i.

    The coefficients are the number 1 for a fixed term, the random values and 1 for an affine
    term, and otherwise the entries themselves, assembled sample by sample.

    Attributes:
        kind: "fixed", "affine" or "assembled".
        entries: The map from coefficients to entries.
        coefficients: From the ensemble's rows for some samples to one row each.
    """

    kind: str
    entries: sparse.csr_array
    coefficients: Callable[[list[Array]], Array]


def build_term(
    assemble: Callable[[], Array],
    form: ufl.Form,
    rows: Unknowns,
    row_of_entry: Array,
    inputs: Inputs,
    ensemble: Ensemble,
    most_assemblies: int,
    always_assemble: bool = False,
) -> Term:
    """Find the cheapest way to a form's entries. The borrowed inputs must hold a sample."""
    random = sharing(forms.inputs_of(form), *ensemble.targets)
    used = [k for k, target in enumerate(ensemble.targets) if sharing(random, target)]
    if not used and not always_assemble:
        entries = sparse.csr_array(assemble()[:, None])
        return Term("fixed", entries, lambda tables: np.ones((len(tables[0]), 1)))

    targets = [ensemble.targets[k] for k in used]
    if not always_assemble and rows.comm.size == 1 and forms.degree(form, random) <= 1:
        entries = probe_map(assemble, form, rows, row_of_entry, targets, most_assemblies)
        if entries is not None:
            return Term(
                "affine",
                entries,
                lambda tables: np.hstack(
                    [*(tables[k] for k in used), np.ones((len(tables[0]), 1))]
                ),
            )

    def assemble_each(tables: list[Array]) -> Array:
        values = np.empty((len(tables[0]), len(row_of_entry)))
        with inputs.borrowed():
            for position, row in enumerate(values):
                inputs.load(tables, position)
                row[:] = assemble()
        return values

    return Term("assembled", sparse.eye_array(len(row_of_entry), format="csr"), assemble_each)
