"""Which of the paper's methods apply to a problem."""

from ..discretization.system import System
from ..errors import ProblemError
from ..linalg.lanczos import noise
from ..runtime.parallel import anywhere
from ..statement import forms
from ..statement.risk import is_mean
from ..sweeps.fixed import FixedMatrices

FULL_SPACE = ("tilde", "lr", "lrm", "lrc")
G_PERP = ("op", "opm", "opc")
METHODS = FULL_SPACE + G_PERP

MOST_DENSE_UNKNOWNS = 2000
MOST_DENSE_SOLVES = 5_000_000


def require(method: str, fixed: FixedMatrices, chebyshev_steps: int | None) -> None:
    """Refuse a problem outside a method's theory, naming the assumption. Collective."""
    assumption = _broken_assumption(method, fixed)
    if assumption:
        raise ProblemError(f'method="{method}" assumes {assumption}. Use method="reduced".')
    if method == "opc" and chebyshev_steps is not None and chebyshev_steps % 2:
        raise ProblemError(
            'method="opc" needs an even chebyshev_steps: with an odd number, the preconditioner is '
            "indefinite whenever the largest eigenvalue is underestimated."
        )
    if method in ("lr", "op"):
        remedy = f'Use method="{method}c" or "reduced"'
        require_small(fixed, f'method="{method}"', remedy)


def require_small(fixed: FixedMatrices, what: str, remedy: str) -> None:
    """Refuse a problem too large for dense matrices on the state's unknowns."""
    system = fixed.system
    size = max(system.states.total, system.controls.total)
    if size > MOST_DENSE_UNKNOWNS or size * system.count > MOST_DENSE_SOLVES:
        raise ProblemError(
            f"{what} forms dense matrices, so it is for small problems: at most "
            f"{MOST_DENSE_UNKNOWNS:,} unknowns per sample and {MOST_DENSE_SOLVES:,} in all "
            f"samples. This one has {size:,} and {size * system.count:,}. {remedy}."
        )


def riesz_factor(fixed: FixedMatrices) -> float | None:
    """The theta with ``B = theta R``, if there is one."""
    system, comm = fixed.system, fixed.system.ranks.space
    if system.equation.couplings[0].fixed is None or anywhere(
        comm, system.states.size != system.controls.size
    ):
        return None
    probe = noise(comm, system.controls.size)
    return fixed.multiple(system.equation.couplings[0].fixed(probe), system.cost.hessian(probe))


def beyond_the_paper(system: System) -> str | None:
    """The assumption that a problem breaks, of those that all the methods make."""
    if system.problem.time is not None:
        return "a steady PDE, and this one depends on time"
    if not system.problem._affine:
        return "a linear PDE, and this one is nonlinear in the state or the control"
    if not system.problem._quadratic:
        return "a quadratic loss, and this one makes the problem nonlinear"
    if system.losses[0].values is not None:
        return "a loss of the state alone, which is not random and does not hold the control"
    if system.constrained or not is_mean(system.problem.risk):
        return "a quadratic problem, with no bounds, sparsity or risk measure"
    if system.limits:
        return "a problem without constraints"
    if system.ensemble._signed:
        return "positive weights, and this ensemble has negative weights"
    return None


def _broken_assumption(method: str, fixed: FixedMatrices) -> str | None:
    system, problem, whole = fixed.system, fixed.system.problem, fixed.system.equation.whole
    if assumption := beyond_the_paper(system):
        return assumption
    if method != "tilde":
        if system.scenarios.states.controlled:
            return "a control that acts in the residual, and this one is a Dirichlet value"
        if not whole.symmetric or anywhere(system.ranks.space, whole.typical.diagonal() <= 0):
            return "a symmetric positive definite operator"
        if system.equation.couplings[0].fixed is None:
            return "a control operator that is not random"
    if method in G_PERP:
        if not forms.differentiates(problem.cost, problem.control):
            return 'an H1 control, and this is an L2 control (which "lrc" may take)'
        if not system.equation.source.shared:
            return (
                "a source that is not random (with a random operator, non-zero Dirichlet values "
                "count as a random source)"
            )
        if riesz_factor(fixed) is None:
            return (
                "an H1 control in the state's space, with the same Dirichlet dofs (control_bcs), "
                "that acts through the cost's own form, as in inner(grad(u), grad(v)) * dx"
            )
    elif fixed.loss_inverse is None:
        return "that the loss observes the whole state, on the whole domain"
    elif method != "tilde" and fixed.matching is None:
        return (
            "an L2 control on the whole domain, in the state's space and in the norm of the loss; "
            'this one is local, or of another kind (an H1 control has "opc")'
        )
    if fixed.controls.norm_matrix is not system.cost.hessian:
        return "a cost that is a norm, and this one vanishes for some controls (add control_bcs)"
    return None
