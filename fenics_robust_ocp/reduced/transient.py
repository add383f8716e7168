"""A PDE in time, linear or not, with any losses."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from ..backends.recurrence import Load, product
from ..discretization.limits import Split, Walls
from ..discretization.stepping import Stepping, Summed
from ..errors import ProblemError, UndefinedError
from ..linalg.lanczos import Operator
from ..optimisers.controls import Controls
from ..optimisers.seam import Point
from ..preconditioner.deflation import representatives
from ..preconditioner.in_time import PreconditionerInTime
from ..runtime.parallel import Array, dot, total
from ..sweeps.controls_in_time import controls_in_time
from ..sweeps.fixed import FixedMatrices
from ..sweeps.marches import Cohort, Marches
from ..sweeps.path_adjoints import Aim, adjoints, backward, observed, parts_in, pull_back
from ..sweeps.paths import Drive, Path
from .contacts import Scan
from .lagrangian import Lagrangian, Summand
from .packing import Packing
from .point import Reduced, ReducedPoint, Sums, rounds
from .reweighted import Reweighted
from .transient_hessian import TransientMisfit

_FEWEST_IN_A_START = 16


class Transient(Reduced):
    """``F_i(y_i^n, y_i^(n-1), u^n) = 0`` for all steps n, as a `ReducedProblem`.

    Args:
        marches: The samples.
        fixed: The solvers of one step's fixed matrices.
        beta: The weight of the cost.
        gamma: The weight of the variance.
        lasting: Holds the preconditioner that serves every solve, if there can be such a one.
        weights: Those of the ensemble's samples, if they are not its own.
    """

    def __init__(
        self,
        marches: Marches,
        fixed: FixedMatrices,
        beta: float,
        gamma: float,
        lasting: list[PreconditionerInTime] | None = None,
        weights: Array | None = None,
    ) -> None:
        system = marches.stepping.system
        super().__init__(system, fixed, system.weights if weights is None else weights, beta, gamma)
        self.marches, self.stepping, self._lasting = marches, marches.stepping, lasting
        self.widths, self._under = self.stepping.widths, dict[int, Stepping]()
        self.losses = [Split(own.bowl, own.rest, own.bends) for own in self.stepping.losses]

    def controls_of(self, fixed: FixedMatrices) -> Controls:
        """See `Reduced`."""
        return controls_in_time(self.stepping, fixed)

    def by_step(self, control: Array) -> Array:
        """See `Reduced`."""
        return self.stepping.by_step(control)

    def joined(self, rows: Array) -> Array:
        """See `Reduced`."""
        return self.stepping.joined(rows)

    def under(self, number: int, split: Split | None = None) -> Stepping:
        """The steps with a quantity for their loss. Bounds on the state bring a functional."""
        if not number:
            return self.stepping
        if isinstance(limit := self.system.limits[number - 1], Walls):
            return self.stepping.under(split or limit.split, np.ones(len(self.widths)))
        if number not in self._under:
            self._under[number] = self.stepping.under(limit.split, self.widths)
        return self._under[number]

    def at(self, control: Array, near: Point | None = None) -> "TransientPoint":
        """See `ReducedProblem`."""
        return TransientPoint(self, control, near)

    def coarse(self) -> "Transient | None":
        """See `ReducedProblem`."""
        count = self.marches.count
        if self.system.problem._affine or count < 6 * _FEWEST_IN_A_START:
            return None
        chosen, shares = representatives(self.weights, max(_FEWEST_IN_A_START, count // 16))
        terms = (self.beta, self.gamma, None, np.bincount(chosen, shares, len(self.weights)))
        return Transient(self.marches.subset(chosen, shares), self.fixed, *terms)

    def release(self) -> None:
        """See `ReducedProblem`."""
        super().release()
        if self.marches.count < len(self.weights):
            self.marches.release()

    def covering(
        self, packing: Packing, counting: Array | None, energies: Array | None = None
    ) -> Marches:
        """Some samples that include the marked ones. A nonlinear state stays with its cohort."""
        if counting is None or not self.system.problem._affine:
            return self.marches
        return packing.covering(self.marches, self.weights, counting, energies)

    def preconditioner(
        self, fixed: FixedMatrices, marches: Marches, aim: Aim, at: Drive, known: Operator | None
    ) -> PreconditionerInTime:
        """The lasting one if it serves, or else a new one."""
        plain = aim.densities is None and fixed is self.fixed and not aim.bends(self.stepping)
        kept = self._lasting if plain and self._lasting is not None else []
        if not kept:
            controls = self.controls_of(fixed)
            kept.append(PreconditionerInTime(controls, fixed, marches, aim, at, known))
        return kept[0]


class TransientPoint(ReducedPoint):
    """A `Point` whose states are found when they are first needed."""

    def __init__(self, problem: Transient, control: Array, near: Point | None) -> None:
        super().__init__(problem, control)
        self.drive, self._stepping = Drive(problem.stepping, control), problem.stepping
        self._marches, self._comm = problem.marches, problem.system.ranks.space
        self._near = near.sums.mean if isinstance(near, TransientPoint) else None

    def _losses_of(self, number: int) -> Array:
        other = TransientPoint(self.problem, self.control, self)
        other.drive, other._stepping = self.drive, self.problem.under(number)
        other._marches = self._marches.on(other._stepping)
        return other.losses

    def _path(self, cohort: Cohort) -> Path:
        return Path(self._marches, cohort, self.drive)

    def _shape(self) -> tuple[int, int]:
        return self._stepping.count, self._system.states.size

    def _sums(self) -> Sums:
        """One sweep, which adds up deviations from a typical trajectory so that nothing cancels."""
        system, parts, is_trial = self._system, self._stepping.losses, self._near is not None
        near = self._mean_states(self._marches, slice(1)) if self._near is None else self._near
        slopes = {part: part.gradients(near[part.first :]) for part in parts if part.rest is None}
        losses, each = np.zeros((2, system.count))

        def visit(cohort: Cohort, mean: Array, square: Array) -> None:
            path, weights = self._path(cohort), cohort.weights
            for stage in path.stages():
                steps = slice(stage.steps.start, stage.steps.stop)
                deviation = stage.states.rows - near[steps, None]
                for part, where, own in parts_in(path, stage):
                    away = deviation[where]
                    energies = np.vecdot(away, product(part.hessian, away))
                    each[cohort.indices] += part.weights[own] @ energies
                    if part.rest is None:
                        values = np.vecdot(away, slopes[part][own, None]) + energies / 2
                    else:
                        pairs = zip(stage.steps[where], stage.states.rows[where], strict=True)
                        values = [part.rest.values(path.inputs(*pair))[:, 0] for pair in pairs]
                    losses[cohort.indices] += part.weights[own] @ values
                mean[steps] += weights @ deviation
                values = system.point_values(deviation)
                square[steps] += weights @ np.square(values, out=values)

        shapes = self._shape(), (self._stepping.count, system.point_values.unknowns.size)
        mean, square = self._marches.sweep(visit, *shapes)
        each = total(system.ranks.world, each)
        spread = float(self.problem.weights @ each) - total(self._comm, self._energy(mean))
        spread = spread if system.ensemble._signed else max(0.0, spread)
        square -= system.point_values(mean) ** 2
        losses = total(system.ranks.world, losses) + sum(p(near[p.first :]) for p in slopes)
        if not np.isfinite(losses).all():
            what = f"The loss of sample {np.argmin(np.isfinite(losses))} is NaN or infinite"
            if is_trial:
                raise UndefinedError(f"{what}.")
            raise ProblemError(f"{what} at the starting control. Check the Functions in it.")
        self._near = None
        losses.flags.writeable = False  # users' risk measures get this very array
        mean += near
        return Sums(losses, mean, np.maximum(square, 0, out=square), spread, each)

    def _mean_states(self, marches: Marches, some: slice = slice(None)) -> Array:
        """The mean trajectory of some cohorts on each rank."""

        def visit(cohort: Cohort, mean: Array, weight: Array) -> None:
            own = cohort.weights if some == slice(None) else abs(cohort.weights)  # lest they cancel
            for stage in self._path(cohort).stages():
                mean[stage.steps.start : stage.steps.stop] += own @ stage.states.rows
            weight += own.sum()

        mean, weight = marches.sweep(visit, self._shape(), 1, some=some)
        return np.divide(mean, weight, out=mean)

    def _energy(self, rows: Array) -> float:
        """This rank's part of a trajectory's square in the losses' constant Hessians."""
        tails = ((part, rows[part.first :]) for part in self._stepping.losses)
        return sum(part.weights @ np.vecdot(own, part.hessian(own)) for part, own in tails)

    @cached_property
    def remainder(self) -> float:
        """See `Point`."""
        system, problem, rows = self._system, self.problem, self.drive.rows
        value = problem.gamma / 2 * self.sums.spread + problem.beta * self._stepping.cost(rows)
        if system.problem.sparsity:
            widths = self._stepping.widths
            every = widths.sum() * abs(system.controls.fixed)
            every[system.controls.dofs] = widths @ abs(rows)
            value += system.problem.sparsity * dot(self._comm, system.lumped_mass, every)
        return float(value)

    @cached_property
    def magnitude(self) -> float:
        """See `Point`."""
        whole = self.sums.spread + total(self._comm, self._energy(self.sums.mean))
        general = any(part.rest is not None for part in self._stepping.losses)
        return self._system.ranks.world.bcast(max(whole, self.values(0)[1] * general))

    def aim(self, lagrangian: Lagrangian, centred: bool = True) -> Aim:
        """What depends on the samples. Unless it is centred, it lacks the mean states."""
        others: dict[Summed, Array] = {
            self.problem.under(*own[:2]).losses[0]: own.slopes for own in lagrangian.others
        }
        aim = Aim(lagrangian.slopes, self.problem.gamma, None, others)
        if not (aim.gamma and centred):
            return aim
        mean = self.sums.mean if "sums" in vars(self) else self._mean_states(self._marches)
        return replace(aim, mean=observed(self._stepping, mean))

    def _of_cost(self) -> Array:
        cost = self._stepping.cost
        rows = cost.gradients(self.drive.rows)
        rows *= self.problem.beta * cost.weights[:, None]
        return self._stepping.joined(rows)

    def scan(self, visit: Scan, among: Array | None, direction: Array | None) -> None:
        """See `ReducedPoint`."""
        problem, change = (
            self.problem,
            None if direction is None else Drive(self._stepping, direction),
        )
        marches = problem.covering(problem.packing_alone, None if change is None else among)

        def look(cohort: Cohort) -> None:
            if among is None or among[cohort.indices].any():
                for stage in Path(marches, cohort, self.drive).stages(change, change is None):
                    rows = stage.states if change is None else stage.changes
                    visit(cohort.indices, stage.steps.start, rows.rows)

        marches.sweep(look)

    def _rows(self, number: int, owners: Array, loads: Callable[..., Array] | None) -> Array:
        system, stepping, marches = self._system, self.problem.under(number), self._marches
        few = 2 * len(owners) < marches.count or not np.diff(owners).all()
        packed = few and system.problem._affine
        marches = (marches.subset(owners, keep=False) if packed else marches).on(stepping)
        rows, each = np.zeros((len(owners), len(self.control))), Aim(np.ones(system.count))

        def of_loads(path: Path, places: Array, own: Array) -> Any:
            carried = None
            for stage in path.backwards(None, False):
                load = Load(np.zeros(path.shape(stage)))
                load.own[:, places] = loads(own, stage.steps)  # type: ignore[index, misc]
                found, carried = backward(path, stage, load, carried)
                yield stage, found, None

        def visit(cohort: Cohort) -> None:
            path = Path(marches, cohort, self.drive)
            for places, own in rounds(owners, cohort.indices, cohort.first if packed else None):
                pulled = np.zeros((stepping.count, len(places), system.controls.size))
                legs = adjoints(path, each) if loads is None else of_loads(path, places, own)
                for stage, found, direct in legs:
                    found = path.pulled(stage, found) + (0 if direct is None else direct)
                    pulled[stage.steps] = found[:, places]
                rows[own] = stepping.joined(pulled.swapaxes(0, 1))

        try:
            marches.sweep(visit)
        finally:
            if packed:
                marches.release()
        return total(marches.ranks.samples, rows)

    def _derivative(self, summand: Summand) -> Array:
        problem, aim = self.problem, Aim(summand.slopes)
        marches = problem.covering(problem.packing_alone, summand.slopes != 0)
        marches = marches.on(problem.under(summand.number, summand.split))
        return pull_back(marches, self.drive, lambda path: adjoints(path, aim))

    def _gradient(self, lagrangian: Lagrangian) -> Array:
        aim, problem = self.aim(lagrangian), self.problem
        marches = problem.covering(problem.packing, lagrangian.counting(False))
        gradient = pull_back(marches, self.drive, lambda path: adjoints(path, aim))
        gradient += self._of_cost()
        return gradient

    def gradient_under(self, weights: Array, slopes: Array | None = None) -> Array:
        """See `SteadyPoint`."""
        marches: Any = Reweighted(self._marches, weights)
        aim, gamma = Aim(slopes), self.problem.gamma
        if gamma:
            aim = Aim(slopes, gamma, observed(self._stepping, self._mean_states(marches)))
        return pull_back(marches, self.drive, lambda path: adjoints(path, aim)) + self._of_cost()

    def _misfit(self, lagrangian: Lagrangian, exact: bool) -> TransientMisfit:
        problem = self.problem
        energies = None if exact or lagrangian.slopes is None else self.sums.energies
        marches = problem.covering(problem.packing, lagrangian.counting(True), energies)
        aim = self.aim(lagrangian, self._stepping.bent)
        curvatures = [(problem.under(number), own) for number, own in lagrangian.curvatures]
        return TransientMisfit(marches, self.drive, aim, curvatures, problem.preconditioner)
