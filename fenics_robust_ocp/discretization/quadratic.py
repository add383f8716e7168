"""A quadratic functional of the state or of the control."""

import copy
from collections.abc import Sequence
from functools import cached_property

import numpy as np
import ufl
from dolfinx import fem

from ..errors import ProblemError
from ..linalg.lanczos import spectrum_ends
from ..linalg.sparse import Matrix
from ..runtime.parallel import Array, anywhere, total
from ..statement import forms
from .assembly import Assembler
from .snapshot import Inputs
from .unknowns import Unknowns


class Quadratic:
    """``slope @ x + x @ hessian @ x / 2`` on some unknowns. The slope is zero here."""

    def __init__(self, hessian: Matrix) -> None:
        self.hessian, self.slope = hessian, np.zeros(hessian.rows)

    def __call__(self, x: Array) -> float:
        """The value. Collective."""
        return float(total(self.hessian.comm, x @ (self.slope + self.hessian(x) / 2)))

    @cached_property
    def curved(self) -> bool:
        """Whether the Hessian has any entries. Collective."""
        return anywhere(self.hessian.comm, self.hessian.local.data)

    def gradient(self, x: Array) -> Array:
        """The gradient at a vector, or at each row of an array."""
        gradient = self.hessian(x)
        gradient += self.slope
        return gradient

    @cached_property
    def least(self) -> float:
        """Roughly the least eigenvalue of the Hessian, scaled to a unit diagonal. Collective."""
        scale, comm = self.hessian.balancing(), self.hessian.comm
        balanced = self.hessian.scaled(scale, scale)
        if anywhere(comm, balanced.diagonal() < 0):
            return -1.0
        return spectrum_ends(balanced, len(scale), comm, most_steps=300)[0]

    @property
    def convex(self) -> bool:
        """Whether it curves downwards in no direction."""
        return self.least >= -1e-8

    @property
    def well_conditioned(self) -> bool:
        """Whether the Hessian is, like a mass matrix, close to its diagonal."""
        return self.least > 0.01

    def is_like(self, other: "Quadratic") -> bool:
        """Whether another has the same Hessian. Collective."""
        one, two = self.hessian.local, other.hessian.local
        return one is two or not anywhere(self.hessian.comm, (one != two).nnz)

    def require_convex(self, name: str) -> None:
        """Refuse it unless it is convex."""
        if not self.convex:
            raise ProblemError(
                f"The {name} is not convex: it curves downwards in some direction, so it has no "
                "minimum. Check the signs of its quadratic terms."
            )


class QuadraticForm(Quadratic):
    """A form in some Functions, given its Hessian. Nothing in it is random."""

    def __init__(
        self,
        name: str,
        form: ufl.Form,
        functions: Sequence[fem.Function],
        unknowns: Unknowns,
        hessian: Matrix,
        inputs: Inputs,
    ) -> None:
        self._name, self._functions, self._unknowns = name, functions, unknowns
        self.hessian, self._value = hessian, Assembler(form, (), inputs, unknowns.comm)
        gradient = forms.derivative(form, functions)
        if not anywhere(unknowns.comm, unknowns.fixed):
            gradient = forms.at_zero(gradient, functions)  # often empty, which saves a compile
        self._gradient = Assembler(gradient, [unknowns], inputs)
        self.inputs, self.storages = inputs, self._value.storages
        self._require_finite(np.append(hessian.local.data, self(np.zeros(unknowns.size))))
        _ = self.slope

    def having(self, inputs: Inputs) -> "QuadraticForm":
        """The same form with other inputs, which leave its Hessian as it is."""
        other = copy.copy(self)
        other.inputs = inputs
        del other.slope
        return other

    @cached_property
    def slope(self) -> Array:  # type: ignore[override]
        """The gradient at zero. Collective."""
        return self._require_finite(self._gradient(self._at(np.zeros(self._unknowns.size)))[0])

    def _require_finite(self, values: Array) -> Array:
        if anywhere(self._unknowns.comm, ~np.isfinite(values)):
            raise ProblemError(f"The {self._name} is NaN or infinite. Check the Functions in it.")
        return values

    def __call__(self, x: Array) -> float:
        """The value, assembled: the expansion about zero would cancel near a large target."""
        return float(total(self._unknowns.comm, self._value(self._at(x))[0, 0]))

    def _at(self, x: Array) -> Inputs:
        return self.inputs.having(self._functions, self._unknowns.expand(x))
