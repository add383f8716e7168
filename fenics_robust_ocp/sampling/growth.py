"""When the sampling error is estimated, and ensembles that grow until it is small enough.

Each round has the same rule and seed and at least twice the samples, aims at 70% of the tolerance,
and starts from the last control. The solution's history and iterations are those of the last round,
while its solves and timings cover all.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from ..discretization.system import System
from ..engine.controls import to_function
from ..engine.engine import Engine
from ..errors import ConvergenceError, ProblemError
from ..optimisers.task import Minimum, Task
from ..runtime import checks, resources
from ..runtime.progress import report, warn
from ..sweeps.batches import Tally
from ..uncertainty.ensemble import Ensemble
from ..uncertainty.importance import Mixture, Shifted
from . import rare
from .estimator import FEWEST_TO_CALIBRATE, Estimator, has_random_limits, resampled, start_of

MOST_SAMPLES = 2**20

_LOOSE = 1e-2  # the rtol of a round that is not expected to be the last
_MARGIN = 0.7  # of the tolerance, since one more round costs more than some spare samples
_FEWEST_SHIFTED = 1024
_NEAR, _MOST_SHIFTS = 0.2, 24  # a control that still moves further after so many needs more samples
_LEAP = 16  # an estimate is trusted for so many times its samples


def tolerance(sampling_rtol: Any, system: System) -> float | None:
    """Check ``sampling_rtol``."""
    if sampling_rtol is None:
        return None
    ensemble = system.ensemble
    if checks.number("sampling_rtol", sampling_rtol) >= 1:
        raise ProblemError(f"sampling_rtol is a relative error below 1; got {sampling_rtol}.")
    if not ensemble.targets:
        raise ProblemError("Nothing is random in this problem. Leave sampling_rtol out.")
    if ensemble._redraw is None:
        rule = ensemble._origin["rule"]
        raise ProblemError(
            "sampling_rtol draws more samples, and an ensemble made "
            f"{'from arrays' if rule == 'given' else f'by `{rule}`'} cannot be extended. Make it "
            "by monte_carlo or sobol, or leave sampling_rtol out."
        )
    return float(sampling_rtol)


def on_demand(engine: Engine, found: Minimum, task: Task) -> Callable[[], float] | None:
    """A way to the sampling error that holds no factors; None if there is no estimate."""
    if engine.system.ensemble._redraw is None:
        return None
    point: Any = found.point
    bare, start = engine.bare(), start_of(engine, point)
    bare.tally, terms = Tally(), (point.problem.beta, point.problem.gamma)
    found, estimate = replace(found, point=None), Estimator(task)

    def compute() -> float:
        with bare.working():
            bare.reading.require_same_risks()
            bare.reading.require_same_draws()
            memory = min(bare.memory, resources.default_memory(bare.problem.comm))
            own = resampled(bare, bare.system.ensemble, memory, start)
            _ = (point := own.reduced(*terms).at(found.control)).losses
            return estimate(own, replace(found, point=point))

    return compute


def extend(
    engine: Engine,
    run: Callable[[Engine, Task], Minimum],
    task: Task,
    goal: float,
    loosely: bool,
    state: dict[str, Any] | None = None,
) -> tuple[Engine, Minimum, float]:
    """Solve with more and more samples. Returns the last round, and its sampling error.

    The ``state`` says which round it is in, as JSON values. Given those, it goes on from there.
    """
    first: Any = engine.system.ensemble
    memory, estimate = engine.spare_memory, Estimator(task, goal)
    loose = min(_LOOSE, goal / 5) if has_random_limits(engine.system) else _LOOSE
    given, seed = first._redraw.__self__, first._origin["seed"]
    state = {} if state is None else state
    estimate.learnt = state.get("learnt", estimate.learnt)
    engine.reading.require_same_draws()

    def of_round(start: Any) -> Engine:
        drawn = given
        if "means" in state:
            mixture = Mixture(*(np.array(state[key]) for key in Mixture._fields))
            drawn = Shifted(given, mixture, float(state["floor"]))
        more = getattr(drawn, first._origin["rule"])(int(state["count"]), seed)
        return resampled(engine, more, memory, start)

    engine, known = of_round(None) if state else engine, state.setdefault("known", [])
    state.setdefault("count", engine.system.count)
    while True:
        rtol = max(task.rtol, loose) if loosely and not state.get("last") else task.rtol
        found, ensemble = run(engine, replace(task, rtol=rtol)), engine.system.ensemble
        tails, count = rare.rare_tails(found.point), state["count"]
        fewest = min(
            (rare.samples_in_tail(found.point, own.quantity) for own in tails), default=np.inf
        )
        if fewest < rare.ENOUGH:
            count, state["last"] = max(_FEWEST_SHIFTED, count * (1 + ("means" in state))), False
            count = 2 ** math.ceil(math.log2(count))
        elif "means" in state and _has_moved(found, task, goal):  # perhaps to fail in another way
            count = 2 * count if len(state["shares"]) > _MOST_SHIFTS else count
        else:
            known.append((count, error := estimate(engine, found)))
            report(engine.problem.comm, "With %d samples the sampling error is %.2e.", *known[-1])
            if error <= goal:
                task = replace(task, initial=found.control, duals=found.duals)
                return engine, found if rtol == task.rtol else run(engine, task), error
            try:
                count, state["last"] = _next_count(known, goal, first)
            except ConvergenceError as refusal:
                refusal.control = to_function(engine.system, found.control)
                refusal.history = found.history
                raise
        if count > MOST_SAMPLES:
            raise ConvergenceError(
                f"Even {len(ensemble):,} samples that are shifted towards the tail do not settle "
                "it. Lower the level, or use fewer random parameters.",
                to_function(engine.system, found.control),
                found.history,
            )
        if tails:
            drawn = ensemble._redraw.__self__  # type: ignore[union-attr]
            drawn = rare.towards(engine, found.point, tails, drawn, seed + count * 2**44)
            state |= {key: own.tolist() for key, own in drawn.mixture._asdict().items()}
            state["floor"] = drawn.floor
        task = replace(task, initial=found.control, duals=())
        state |= {"count": count, "learnt": estimate.learnt}
        before, engine = engine, of_round(start_of(engine, found.point))
        if before.system.count >= FEWEST_TO_CALIBRATE:
            engine.inherit(before)
        del before, found  # and their factors, before the new ones are made


def _has_moved(found: Minimum, task: Task, goal: float) -> bool:
    """Whether the control is far from the one whose tails the samples were shifted to."""
    controls = found.point.problem.controls  # type: ignore[union-attr]
    return controls.relative_error(found.control - task.initial, found.control) > max(
        _NEAR, 3 * goal
    )


def failures(engine: Engine, point: Any, goal: float) -> Any:
    """The point for samples that give the probability of breaking each constraint to a tolerance.

    That is its relative standard error. Returns the engine too.
    """
    ensemble: Any = engine.system.ensemble
    limits = zip(point.problem.quantities[1:], engine.system.limits, strict=True)
    broken = [rare.Tail(own) for own, limit in limits if not limit.certain]
    tails = broken + [own for own in rare.rare_tails(point) if not own.quantity.number]
    if not tails:
        raise ProblemError(
            "In evaluate, sampling_rtol is for the probability of breaking a constraint, and this "
            "problem has none that is random. Add a Constraint or StateBounds."
        )
    # With the seed itself, it would draw the samples that may have made the control.
    seed, count = ensemble._origin["seed"] + 2**52, max(len(ensemble), _FEWEST_SHIFTED)
    shifted = rare.towards(engine, point, tails, ensemble._redraw.__self__, seed)
    while True:
        more = getattr(shifted, ensemble._origin["rule"])(count, seed)
        engine = resampled(engine, more, engine.memory, start_of(engine, point), keep=False)
        point = engine.reduced(point.problem.beta, point.problem.gamma).at(point.control)
        errors = [rare.error_of_probability(point, own.quantity) for own in broken]
        if (error := max(errors, default=0.0)) <= goal or count >= MOST_SAMPLES:
            if error > goal:
                message = (
                    "With %d samples, a probability is known to %.2g, and not to sampling_rtol."
                )
                warn(message, count, error, comm=engine.problem.comm)
            return engine, point
        count = min(
            MOST_SAMPLES, 2 ** math.ceil(math.log2(count * min(1.2 * (error / goal) ** 2, _LEAP)))
        )


def _next_count(
    known: list[tuple[int, float]], goal: float, ensemble: Ensemble
) -> tuple[int, bool]:
    """From the counts and errors so far, the next count and whether it should suffice."""
    (count, error), most = known[-1], min(MOST_SAMPLES, ensemble._most)
    rate = best = 0.5  # the error falls like count ** -rate
    if sobol := ensemble._origin["rule"] == "sobol":
        rate, best = 0.6, 1.5
        if earlier := [pair for pair in known if 4 * pair[0] <= count]:
            seen = math.log(earlier[-1][1] / error) / math.log(count / earlier[-1][0])
            rate, best = min(max(seen, 0.5), 1.0), max(seen, 0.5) + 0.25

    def needed(rate: float, goal: float) -> float:
        return count * min(error / goal, 1e30) ** (1 / rate)

    # The estimate from a few samples is too rough to give up on, unless it is far out of reach.
    if count >= most or needed(best, goal) > most * (1 if count >= 1024 else 100):
        raise ConvergenceError(
            f"sampling_rtol = {goal:g} would need about {float(f'{needed(rate, goal):.2g}'):,.0f} "
            f"samples, and the limit is {most:,}. With {count:,} samples the sampling error is "
            f"{error:.2e}. Raise sampling_rtol{'' if sobol else ', or use sobol'}."
        )
    wanted = min(max(needed(rate, _MARGIN * goal), 2 * count), most)
    if not (last := wanted <= _LEAP * count):
        wanted = min(max(wanted / 8, 4 * count), _LEAP * count)
    wanted = 2 ** math.ceil(math.log2(wanted)) if sobol else 8 * math.ceil(wanted / 8)
    return min(wanted, most), last
