"""What an optimiser is given and what it hands back, in vectors of unknowns."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

from ..runtime.options import Options
from ..runtime.parallel import Array
from .seam import Multipliers, Point


@dataclass
class Minimum:
    """Where an optimiser stands or has ended: at the minimum, unless it says otherwise.

    Attributes:
        control: The last iterate.
        history: The error measure at the start and after each iteration.
        failure: Why it stopped short; None if it converged.
        cause: With a failure that more iterations would not mend, its cause and remedy.
        point: The problem at the control, if that came for free.
        objective: The objective there, if that is known.
        violation: The most by which a constraint is broken, as a share of its scale.
        scales: The scale of each constraint.
        multipliers: The terms of the Lagrangian, as far as they are not those of the mean loss.
        duals: What a later solve needs to go on with those; see `Term.dual`.
        duality_gap: For CVaR.
        shift: The multiple of M that stands for beta in the Hessian, if that is negligible.
    """

    control: Array
    history: list[float]
    failure: str | None = None
    cause: str | None = None
    point: Point | None = None
    objective: float | None = None
    violation: float = 0.0
    scales: Sequence[float] = ()
    multipliers: Sequence[Multipliers] = ()
    duals: Sequence[Multipliers] = ()
    duality_gap: float | None = None
    shift: float = 0.0


@dataclass(frozen=True)
class Task:
    """One solve.

    Attributes:
        rtol: The tolerance.
        max_it: The most iterations.
        initial: A control to start from.
        options: PETSc options of the outer iteration.
        watch: Called on every rank as each entry is added to the history.
        watched: Whether that needs the objective even where it takes a sweep.
        strict: Whether to make sure that the end is no saddle.
        error: What is known of the error at the start,
        duals: and of the multipliers.
    """

    rtol: float
    max_it: int
    initial: Array | None
    options: Options
    watch: Callable[[Minimum], None] = lambda iterate: None
    watched: bool = False
    strict: bool = True
    error: float = 1.0
    duals: Sequence[Multipliers] = ()
