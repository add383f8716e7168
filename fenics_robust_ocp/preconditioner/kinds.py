"""The calibrated preconditioner of a Hessian: that of a steady problem, or of one in time."""

from ..linalg.lanczos import Operator
from ..sweeps.fixed import FixedMatrices
from ..sweeps.hessian import Misfit
from .fitted import Fitted
from .in_time import PreconditionerInTime
from .steady import SteadyPreconditioner


def calibrated(misfit: Misfit, fixed: FixedMatrices, known: Operator | None = None) -> Fitted:
    """See `Fitted`. Nothing is computed until it is needed."""
    kind = PreconditionerInTime if fixed.system.problem.time else SteadyPreconditioner
    return kind(misfit, fixed, known)
