"""A problem as it was read, whatever its user changes afterwards."""

import copy
from collections.abc import Callable
from typing import Any

from ..runtime.parallel import together
from ..spaces.frame import Frame
from ..statement.constraints import Constraint
from ..statement.initial_state import with_control_of_its_own
from ..statement.problem import Problem
from ..statement.settings import RiskMark, frozen
from ..uncertainty.ensemble import Ensemble
from ..uncertainty.record import MOST_BYTES, Record


class Reading:
    """Holds all but the values of Functions and Constants, which are those of an `Inputs`.

    Args:
        problem: The user's.
        memory: The bytes for the whole solve, the same on every rank.

    Attributes:
        problem: A copy, whose samples come through the record.
        frame: The geometry, which has to be restored for all work.
        record: That of the samples.
    """

    def __init__(self, problem: Problem, memory: int) -> None:
        self.problem: Problem = frozen(with_control_of_its_own(problem))
        self.frame, self._room = Frame(problem._meshes), min(MOST_BYTES, memory // 16)
        self._take(self.problem.ensemble)
        risks = [own.risk for own in problem.constraints if isinstance(own, Constraint)]
        self._risks = [RiskMark(own, problem.ensemble.weights) for own in (problem.risk, *risks)]

    def _take(self, ensemble: Ensemble) -> None:
        self.record = Record(ensemble, self._room)
        self.problem.ensemble = self.record.ensemble()

    def varied(self, loss: Any, bounds: Any, sparsity: Any, risk: Any) -> "Reading":
        """The same with whichever of these are not None, which are read now. Collective."""
        other = copy.copy(self)
        other.problem = problem = self.problem._varied(frozen(loss), frozen(bounds), sparsity, risk)
        other.frame = Frame(problem._meshes, self.frame)
        if risk is not None:
            other._risks = [RiskMark(risk, problem.ensemble.weights), *self._risks[1:]]
        return other

    def resampled(self, ensemble: Ensemble) -> "Reading":
        """The same for other samples."""
        if ensemble is self.problem.ensemble:
            return self
        other = copy.copy(self)
        other.problem = copy.copy(self.problem)
        other._take(ensemble)
        return other

    def later(self, solve: Callable[..., Any]) -> Callable[..., Any]:
        """Make a function work on the problem as it was read, whenever it is called. Collective."""
        self.record.complete(self.problem._ranks)
        return self.frame.restored()(solve)

    def require_same_risks(self, constraints: bool = True) -> None:
        """Refuse a risk of the user's own that has changed. Collective."""
        with together(self.problem.comm):
            for mark in self._risks if constraints else self._risks[:1]:
                mark.require_same()

    def require_same_draws(self) -> None:
        """Refuse to draw more samples if their field has changed. Collective."""
        self.record.require_same(self.problem._ranks)
