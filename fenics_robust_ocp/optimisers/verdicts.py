"""Why the iteration ends without a minimum, in words that name the remedy."""

from .merit import Merit
from .seam import Point
from .terms import scale_of

_BOTTOMLESS = 1e12  # times the first sizes, by which the objective falls or the control grows
_AT_THE_EDGE, _ROUNDING = 1e-4, 1e-13  # of the control: steps cut so short lead nowhere
_BLAMELESS = 1e-2  # a constraint's part of the Lagrangian, against the largest


class Verdicts:
    """Watches the merit function's points.

    Attributes:
        cause: What more steps would not mend, once that is known.
    """

    def __init__(self, merit: Merit, rtol: float, point: Point) -> None:
        self._merit, self._rtol, self._seen = merit, rtol, list[tuple[float, float]]()
        self.cause: str | None = None
        broken: dict[int, float] = {}  # whatever the control is, as by fixed Dirichlet values
        for term in self._merit.terms[1:]:
            own = term.quantity
            term.scale = scale_of(own, point.values(own.number)[1]) or 1.0
            broken |= {own.number: own.fixed} if own.fixed > 1e-9 * term.scale else {}
        if broken:
            self._blame(broken, [])

    def watch(self, size: float) -> None:
        """Take note of the latest point, whose control has that norm."""
        self._seen.append((objective := self._merit.objective, size))
        first, length = (max(map(abs, own)) for own in zip(*self._seen[:3], strict=True))
        falls = objective < self._seen[0][0] and self._merit.violation < 1e-3
        if falls and (-objective > _BOTTOMLESS * first or size > _BOTTOMLESS * length):
            self.cause = (
                f"The objective seems unbounded below: it fell from {self._seen[0][0]:.3g} to "
                f"{objective:.3g}. Check the signs in the loss, raise beta, or add bounds."
            )

    def shortened(self, size: float, obstacle: str | None) -> None:
        """A step has been cut to a size, perhaps because the objective had no value beyond."""
        if size > (_AT_THE_EDGE if obstacle else _ROUNDING) * self._merit.length:
            return
        self.cause = (
            f"The objective falls towards controls at which it has no value. {obstacle}"
            if obstacle
            else "No step lowers the objective, though its gradient says so. Check that the "
            "residual and the loss are differentiable, or raise rtol."
        )

    def infeasible(self) -> None:
        """The violation is stationary. Those with large multipliers are at fault."""
        terms, broken = self._merit.terms[1:], self._broken()
        prices = [abs(term.dual.values.sum()) * term.scale for term in terms]
        blamed = (t for t, price in zip(terms, prices) if price >= _BLAMELESS * max(prices))
        self._blame(broken, [t.quantity.number for t in blamed if t.quantity.number not in broken])

    def failure(self, history: list[float], damped: bool) -> str:
        """Where it stands."""
        text = f"the estimated error is {history[-1]:.2e} after {len(history) - 1} Newton steps"
        if damped:
            text += (
                ", and the objective is far from a convex quadratic there. Bounds, a larger beta "
                "or a gradient in the cost would make it tamer. Any kink, as of abs(y), must be "
                "rounded off"
            )
        broken = self._broken()
        return f"{text}. The last control breaks {self._listed(broken)}" if broken else text

    def _broken(self) -> dict[int, float]:
        pairs = zip(self._merit.terms[1:], self._merit.measures[1:], strict=True)
        return {term.quantity.number: own for term, own in pairs if own > self._rtol * term.scale}

    def _name(self, number: int) -> str:
        return f"constraints[{number - 1}] = {self._merit.terms[number].quantity.name}"

    def _listed(self, broken: dict[int, float]) -> str:
        return ", and ".join(f"{self._name(k)} by {own:.3g}" for k, own in broken.items())

    def _blame(self, broken: dict[int, float], kept: list[int]) -> None:
        deeds = (
            f"breaks {self._listed({k: broken[k]})}" if k in broken else f"keeps {self._name(k)}"
            for k in sorted([*broken, *kept])
        )
        self.cause = (
            f"The constraints cannot all be met. The least violation found {', and '.join(deeds)}. "
            "Widen those or the control's bounds, and see that the Dirichlet values keep them. If "
            "the problem is not convex, another start may help."
        )
