"""What an optimiser is given and what it hands back, in vectors of unknowns."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from ..runtime.options import Options
from ..runtime.parallel import Array


@dataclass(frozen=True)
class Task:
    """One solve.

    Attributes:
        beta: The weight of the cost.
        gamma: The weight of the variance.
        rtol: The tolerance.
        max_it: The most iterations.
        initial: A control to start from.
        options: PETSc options of the outer iteration.
        watch: Called on every rank with the history and the control, as each entry is added.
    """

    beta: float
    gamma: float
    rtol: float
    max_it: int
    initial: Array | None
    options: Options
    watch: Callable[[list[float], Array], None]


@dataclass
class Outcome:
    """The end of an iteration.

    Attributes:
        control: The last iterate.
        history: The error measure at the start and after each iteration.
        failure: Why it stopped short; None if it converged.
        statistics: Those of the control's states, if they came for free.
        slopes: The risk's weights on the samples, if they are not the ensemble's.
        duality_gap: For CVaR.
    """

    control: Array
    history: list[float]
    failure: str | None = None
    statistics: Any = None
    slopes: Array | None = None
    duality_gap: float | None = None
