"""PETSc's CG on a shell Hessian, stopped by an estimate of the control's error."""

from collections.abc import Callable
from dataclasses import dataclass, field

from petsc4py import PETSc

import numpy as np

from ..linalg.lanczos import Operator, ritz_values
from ..linalg.shells import (
    Layout,
    block_of,
    join,
    original_errors,
    set_writer,
    shell_matrix,
    writing,
)
from ..runtime.options import Options, applied, refused
from ..runtime.parallel import Array, abort_if_alone, dot, largest, total
from ..sweeps.fixed import Shared

_MOST_DIRECTION_ENTRIES = 4_000_000
_Reason = PETSc.KSP.ConvergedReason


@dataclass
class Descent:
    """Where a minimisation got to.

    Attributes:
        control: The last iterate.
        gradient: The quadratic's gradient there, by recurrence.
        errors: The estimated relative error at the start and after each iteration.
        floor: The least eigenvalue seen of the preconditioned Hessian, or 1 if that is less.
        indefinite: Whether it met a direction of negative curvature.
        outliers: Whether it stopped because many eigenvalues lie far above the rest.
    """

    control: Array
    gradient: Array
    errors: list[float] = field(default_factory=list)
    floor: float = 1.0
    indefinite: bool = False
    outliers: bool = False


@dataclass(frozen=True)
class Limits:
    """When a minimisation stops, and who watches it.

    Attributes:
        rtol: Stop at this estimated relative error,
        reduction: or when the estimate has fallen by this factor,
        max_it: or after this many iterations.
        options: PETSc options of the KSP.
        watch: Called at the start and after each iteration.
    """

    rtol: float
    max_it: int
    reduction: float = 0.0
    options: Options = field(default_factory=Options)
    watch: Callable[[Descent], None] = lambda descent: None

    def goal(self, errors: list[float]) -> float:
        """The error to reach, given the errors so far."""
        return max(self.rtol, self.reduction * errors[0])


def relative_error(shared: Shared, step: Array, control: Array, floor: float = 1.0) -> float:
    """Estimate ``|H^-1 r| / |u|`` in the cost's norm, from the preconditioned residual ``P r``.

    ``H^-1 = (P H)^-1 P``, so what P leaves out is at most one over ``floor``, the least
    eigenvalue of P H. No residual lies wholly along that mode, so half of it is counted.
    """
    error = shared.norm(step) / min(1.0, 2 * floor)
    return shared.system.ranks.world.bcast(float(error / max(shared.size(control), error, 1e-300)))


def conjugate_gradients(
    hessian: Operator,
    preconditioner: Operator,
    start: Descent,
    shared: Shared,
    limits: Limits,
    free: Array | None = None,
    stop_for_outliers: bool = False,
) -> Descent:
    """Minimise a quadratic from a control and its gradient, changing only ``free`` unknowns."""
    run = _Run(hessian, preconditioner, start, shared, limits, free, stop_for_outliers)
    matrix = shell_matrix("Hessian", run.layout, run.layout, run.multiply)
    rhs = join([run.layout], [run.mask * start.gradient / -run.scale])
    x, ksp = rhs.duplicate(), PETSc.KSP().create(shared.system.ranks.world)

    def configure() -> None:
        ksp.setType(PETSc.KSP.Type.CG)
        ksp.setNormType(PETSc.KSP.NormType.NATURAL)
        set_writer(ksp.getPC(), "Precond", run.layout, writing(run.precondition))

    try:
        with applied(ksp, "rocp_", limits.options), original_errors():
            ksp.setOperators(matrix)
            configure()
            try:
                ksp.setFromOptions()
            except PETSc.Error as error:
                raise refused(error, limits.options) from None
            configure()  # again, since the error estimate holds for this iteration alone
            ksp.setTolerances(max_it=max(limits.max_it, 1))
            ksp.setConvergenceTest(lambda _, iteration, norm: run.test(iteration, norm, x))
            ksp.solve(rhs, x)
        run.descent.indefinite = ksp.getConvergedReason() == _Reason.DIVERGED_INDEFINITE_MAT
    finally:
        for thing in (ksp, matrix, rhs, x):
            thing.destroy()
    run.descent.errors = run.descent.errors or [1.0]
    return run.descent


class _Run:
    """The callbacks of one CG solve, and what they learn from each other."""

    def __init__(
        self,
        hessian: Operator,
        preconditioner: Operator,
        start: Descent,
        shared: Shared,
        limits: Limits,
        free: Array | None,
        stop_for_outliers: bool,
    ) -> None:
        self._hessian, self._preconditioner, self._start = hessian, preconditioner, start
        self._shared, self._limits, self._stop_for_outliers = shared, limits, stop_for_outliers
        self._ranks = shared.system.ranks
        self.layout = Layout(self._ranks, len(start.control))
        self.mask = 1.0 if free is None else free
        self.scale = largest(self._ranks.space, self.mask * start.gradient) or 1.0
        self.descent = Descent(start.control, start.gradient.copy(), [], start.floor)
        self._lengths: list[float] = []
        self._energies: list[float] = []
        self._room = min(200, _MOST_DIRECTION_ENTRIES // shared.system.controls.total)
        self._residuals, self._steps = np.empty((2, self._room, len(start.control)))

    def multiply(self, direction: Array) -> Array:
        self._product = self._ranks.agree(self._hessian(direction))
        self._bend = dot(self._ranks.space, direction, self._product)
        return self.mask * self._product

    def precondition(self, residual: Array) -> Array:
        """P r, less what rounding brought back of earlier steps; that would cost iterations."""
        self._step = self.mask * self._ranks.agree(self._preconditioner(residual))
        comm, count = self._ranks.space, min(len(self._energies), self._room)
        earlier = self._steps[:count]
        step = self._step - total(comm, self._residuals[:count] @ self._step) @ earlier
        energy, whole = dot(comm, residual, step), dot(comm, residual, self._step)
        if not energy > whole / 2:  # the space is exhausted, and only rounding is left
            self._room = 0
            return self._step
        if count < self._room:
            self._residuals[count], self._steps[count] = residual / energy, step
        return step

    def test(self, iteration: int, natural_norm: float, x: PETSc.Vec) -> int:
        descent, limits = self.descent, self._limits
        with abort_if_alone(self._ranks.world):
            if iteration:
                if not self._bend > 0:
                    return _Reason.DIVERGED_INDEFINITE_MAT
                self._lengths.append(self._energies[-1] / self._bend)
                descent.gradient += self.scale * self._lengths[-1] * self._product
                descent.control = self._start.control + self.scale * block_of([self.layout], x, 0)
                spectrum = ritz_values(self._lengths, self._energies)
                descent.floor = min(descent.floor, max(spectrum[0], 1e-16))
            self._energies.append(natural_norm**2)
            step = self.scale * self._step
            descent.errors.append(
                relative_error(self._shared, step, descent.control, descent.floor)
            )
            limits.watch(descent)
            # Before the first iteration nothing is known of the spectrum.
            known = iteration > 0 or self._start.floor < 1
            if descent.errors[-1] <= limits.goal(descent.errors) * (1 if known else 0.1):
                return _Reason.CONVERGED_RTOL
            if self._stop_for_outliers and 5 <= iteration < limits.max_it:
                far = descent.errors[-1] > 100 * limits.goal(descent.errors)
                descent.outliers = self._ranks.world.bcast(bool(far and spectrum[-5] > 10))
            return _Reason.CONVERGED_ITS if descent.outliers else _Reason.CONVERGED_ITERATING
