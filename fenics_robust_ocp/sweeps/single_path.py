"""The states or the adjoints of one sample in time, solved anew."""

from collections.abc import Callable
from dataclasses import dataclass

from ..discretization.system import System
from ..discretization.unknowns import Unknowns
from ..runtime.parallel import Array
from ..spaces.series import Series
from .marches import Cohort, Marches
from .path_adjoints import Aim, adjoints
from .paths import Drive, Path
from .single import position_of


@dataclass(frozen=True)
class SinglePath:
    """Solves for any one sample at a control. It holds no factors.

    Attributes:
        alone: From a sample's number to it alone.
        system: The discrete problem.
        control: The control.
        aim: What the adjoints belong to.
    """

    alone: Callable[[int], Marches]
    system: System
    control: Array
    aim: Aim

    def __call__(self, index: int, adjoint: bool = False) -> Series:
        """Collective over one copy of the mesh."""
        system = self.system
        marches = self.alone(position_of(index, system.count))

        def visit(cohort: Cohort, out: Array) -> None:
            path = Path(marches, cohort, Drive(marches.stepping, self.control))
            for stage in () if adjoint else path.stages():
                out[stage.steps] = stage.states.rows[:, 0]
            for stage, rows, _ in adjoints(path, self.aim) if adjoint else ():
                out[stage.steps] -= system.sign * ~system.prescribed * rows[:, 0] / cohort.weights

        try:
            (rows,) = marches.sweep(visit, (marches.stepping.count, system.states.size))
        finally:
            marches.release()
        return series_of(system, system.states, rows, "adjoint" if adjoint else "state", adjoint)


def series_of(
    system: System, unknowns: Unknowns, rows: Array, name: str, homogeneous: bool
) -> Series:
    """Rows of a state's unknowns as Functions. It keeps nothing else of the system alive."""
    which = slice(None) if system.problem._blocked else 0
    return Series(rows, lambda row: unknowns.functions(row, name, homogeneous)[which])
