"""A convex quadratic functional of one Function."""

import numpy as np
import ufl
from dolfinx import fem

from ..errors import ProblemError
from ..linalg.lanczos import spectrum_ends
from ..linalg.sparse import Matrix
from ..runtime.compiling import compile_form
from ..runtime.parallel import Array, anywhere, total
from ..statement import forms
from .assembly import VectorAssembler
from .snapshot import Inputs
from .unknowns import Unknowns


class Quadratic:
    """``q(x) = q(0) + slope @ x + x @ hessian @ x / 2`` on some unknowns.

    Attributes:
        well_conditioned: Whether the Hessian is, like a mass matrix, close to its diagonal.
    """

    def __init__(
        self,
        name: str,
        form: ufl.Form,
        function: fem.Function,
        unknowns: Unknowns,
        hessian: Matrix,
        inputs: Inputs,
    ) -> None:
        self._function, self._unknowns, self._inputs = function, unknowns, inputs
        self._form = compile_form(form)
        self.hessian = hessian
        gradient = forms.derivative(form, function)
        if not anywhere(unknowns.comm, unknowns.fixed):
            gradient = forms.at_zero(gradient, [function])  # often empty, which saves a compile
        with inputs.borrowed():
            unknowns.fill(function, np.zeros(unknowns.size))
            self.slope = VectorAssembler(gradient, unknowns)()
        parts = np.concatenate([self.slope, hessian.local.data, [self(np.zeros(unknowns.size))]])
        if anywhere(unknowns.comm, ~np.isfinite(parts)):
            raise ProblemError(f"The {name} is NaN or infinite. Check the Functions in it.")
        self.well_conditioned = self._smallest_eigenvalue(name) > 0.01

    def __call__(self, x: Array) -> float:
        """The value, assembled: the expansion about zero would cancel near a large target."""
        with self._inputs.borrowed():
            self._unknowns.fill(self._function, x)
            return float(total(self._unknowns.comm, fem.assemble_scalar(self._form)))

    def gradient(self, x: Array) -> Array:
        """The gradient at a vector, or at each row of an array."""
        gradient = self.hessian(x)
        gradient += self.slope
        return gradient

    def _smallest_eigenvalue(self, name: str) -> float:
        """That of the Hessian scaled to a unit diagonal, roughly; refuses a negative one."""
        scale, comm = self.hessian.balancing(), self._unknowns.comm
        balanced = self.hessian.scaled(scale, scale)
        least = spectrum_ends(balanced, len(scale), comm, most_steps=300)[0]
        if least < -1e-8 or anywhere(comm, balanced.diagonal() < 0):
            raise ProblemError(
                f"The {name} is not convex: it curves downwards in some direction, so it has no "
                "minimum. Check the signs of its quadratic terms."
            )
        return least
