"""PETSc's CG on a shell Hessian, stopped by an estimate of the control's error."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace

from petsc4py import PETSc

import numpy as np

from ...linalg.lanczos import Operator, ritz_values
from ...linalg.shells import (
    Layout,
    block_of,
    join,
    original_errors,
    set_writer,
    shell_matrix,
    writing,
)
from ...runtime.options import Options, applied, refused
from ...runtime.parallel import Array, abort_if_alone, dot, largest, total
from ..controls import Controls
from ..seam import Hessian

MOST_CG = 300  # iterations of an inner solve

_MOST_DIRECTION_ENTRIES = 4_000_000
_SLACK = 0.1  # the share of the tolerance that each inexact product may take
_Reason = PETSc.KSP.ConvergedReason


@dataclass
class Iterate:
    """The state of an iteration on a quadratic.

    Attributes:
        control: The last iterate.
        gradient: The quadratic's gradient there, by recurrence.
        errors: The estimated relative error at the start and after each iteration.
        floor: The least eigenvalue seen of the preconditioned Hessian, or 1 if that is less.
        curvature: If it stopped at a direction d whose curvature is not positive, ``d' H d``
            over ``|d|^2``.
        truncated: Whether it stopped at the edge of the trust region.
    """

    control: Array
    gradient: Array
    errors: list[float] = field(default_factory=list)
    floor: float = 1.0
    curvature: float | None = None
    truncated: bool = False


@dataclass(frozen=True)
class Limits:
    """When a minimisation stops, and who watches it.

    Attributes:
        rtol: Stop at this estimated relative error,
        reduction: or when the estimate has fallen by this factor,
        max_it: or after this many iterations.
        options: PETSc options of the KSP.
        watch: Called at the start and after each iteration.
        lasting: The error down to which the gradient will serve afterwards, if that is less.
        radius: The distance from the
        centre: at which CG stops, as in Steihaug's method.
    """

    rtol: float
    max_it: int
    reduction: float = 0.0
    options: Options = field(default_factory=Options)
    watch: Callable[[Iterate], None] = lambda iterate: None
    lasting: float = np.inf
    radius: float = np.inf
    centre: Array | float = 0.0

    def goal(self, errors: list[float]) -> float:
        """The error to reach, given the errors so far."""
        return max(self.rtol, self.reduction * errors[0])


def descend(
    hessian: Hessian,
    controls: Controls,
    start: Iterate,
    limits: Limits,
    inverse: Operator,
    free: Array | None = None,
    deflate: Callable[[], Operator | None] | None = None,
) -> Iterate:
    """Run CG. If it meets many large eigenvalues, it goes on with what ``deflate`` gives."""
    first = _solve(run := _Run(hessian, inverse, start, controls, limits, free, deflate))
    if run.deflated is None:
        return first
    earlier = first.errors[:-1]
    left = limits.max_it - len(earlier)
    rest = replace(limits, rtol=limits.goal(first.errors), reduction=0.0, max_it=left)
    start = Iterate(first.control, first.gradient)
    second = _solve(_Run(hessian, run.deflated, start, controls, rest, free, None))
    return replace(second, errors=earlier + second.errors)


def _solve(run: "_Run") -> Iterate:
    controls, limits, start = run.controls, run.limits, run.start
    matrix = shell_matrix("Hessian", run.layout, run.layout, run.multiply)
    rhs = join([run.layout], [run.mask * start.gradient / -run.scale])
    x, ksp = rhs.duplicate(), PETSc.KSP().create(controls.ranks.world)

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
    finally:
        for thing in (ksp, matrix, rhs, x):
            thing.destroy()
    run.iterate.errors = run.iterate.errors or [1.0]
    return run.iterate


@dataclass(eq=False)
class _Run:
    """One CG solve on the ``free`` unknowns: its callbacks, and what they learn from each other."""

    hessian: Hessian
    preconditioner: Operator
    start: Iterate
    controls: Controls
    limits: Limits
    free: Array | None
    deflate: Callable[[], Operator | None] | None
    deflated: Operator | None = None

    def __post_init__(self) -> None:
        start, self._ranks = self.start, self.controls.ranks
        self.layout = Layout(self._ranks, len(start.control))
        self.mask = 1.0 if self.free is None else self.free
        self.scale = largest(self._ranks.space, self.mask * start.gradient) or 1.0
        self.iterate = Iterate(start.control, start.gradient.copy(), [], start.floor)
        self._lengths: list[float] = []
        self._energies: list[float] = []
        self._room = min(200, _MOST_DIRECTION_ENTRIES // self.controls.total)
        self._room = min(self._room, self.controls.most_rows // 4)
        self._room *= self._room > 3  # so few are not worth their memory
        self._residuals, self._steps = np.empty((2, self._room, len(start.control)))

    def multiply(self, direction: Array) -> Array:
        # A step is about as long as the error, and its own error stays in the gradient.
        errors, limits = self.iterate.errors, self.limits
        accuracy = _SLACK * min(min(limits.goal(errors), limits.lasting) / errors[-1], 0.1)
        self._product = self._ranks.agree(self.hessian(direction, accuracy))
        self._curvature = dot(self._ranks.space, direction, self._product)
        if limits.radius < np.inf:
            self._truncate(self.scale * direction)
        if not self._curvature > 0 and (size := self.controls.norm(direction)):
            self.iterate.curvature = self._ranks.world.bcast(self._curvature) / size**2
        return self.mask * self._product

    def _truncate(self, direction: Array) -> None:
        """Stop at the edge of the trust region, if the minimum along a direction lies beyond.

        A negative curvature is taken for its magnitude. To follow it up to the edge would settle
        the details of a design before its outline.
        """
        controls, iterate = self.controls, self.iterate
        way, weighted = iterate.control - self.limits.centre, controls.norm_matrix(direction)
        along, square = controls.dot(way, weighted), controls.dot(direction, weighted)
        room = max(self.limits.radius**2 - controls.norm(way) ** 2, 0)
        length = (np.sqrt(along**2 + room * square) - along) / (square or 1)
        if square and self._ranks.world.bcast(bool(length * self._curvature < self._energies[-1])):
            if self._curvature < 0:
                length = min(length, self._energies[-1] / -self._curvature)
            iterate.control, iterate.truncated = iterate.control + length * direction, True
            iterate.gradient += self.scale * length * self._product

    def precondition(self, residual: Array) -> Array:
        """P r, less what rounding brought back of earlier steps; that would cost iterations."""
        self._step = self.mask * self._ranks.agree(self.preconditioner(residual))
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
        iterate, limits = self.iterate, self.limits
        with abort_if_alone(self._ranks.world):
            if iteration:
                if iterate.truncated or not self._curvature > 0:
                    return _Reason.DIVERGED_INDEFINITE_MAT
                self._lengths.append(self._energies[-1] / self._curvature)
                iterate.gradient += self.scale * self._lengths[-1] * self._product
                iterate.control = self.start.control + self.scale * block_of([self.layout], x, 0)
                spectrum = ritz_values(self._lengths, self._energies)
                iterate.floor = min(iterate.floor, max(spectrum[0], 1e-16))
            self._energies.append(natural_norm**2)
            step = self.scale * self._step
            iterate.errors.append(
                self.controls.relative_error(step, iterate.control, iterate.floor)
            )
            limits.watch(iterate)
            # Before the first iteration nothing is known of the spectrum.
            known = iteration > 0 or self.start.floor < 1
            if iterate.errors[-1] <= limits.goal(iterate.errors) * (1 if known else 0.1):
                return _Reason.CONVERGED_RTOL
            # Five large eigenvalues among the first few steps mean that there are many more.
            if self.deflate and 5 <= iteration < limits.max_it:
                far = iterate.errors[-1] > 100 * limits.goal(iterate.errors)
                if self._ranks.world.bcast(bool(far and spectrum[-5] > 10)):
                    self.deflated, self.deflate = self.deflate(), None
            return _Reason.CONVERGED_ITS if self.deflated else _Reason.CONVERGED_ITERATING
