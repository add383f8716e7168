"""A problem with constraints as a program for CVXPY or SLSQP, by plain simulation on one rank."""

import itertools
from typing import NamedTuple

import numpy as np
import ufl
from dolfinx import fem
from scipy import optimize

import fenics_robust_ocp as rocp
from dense_reference import array_of
from simulation import Compiled, Simulation, SimulationInTime

_UNIT = 8.0  # near the size of the controls, without which Clarabel stops short


class Optimum(NamedTuple):
    objective: float
    multipliers: list
    values: list
    shares: list


def tail_mean(values, weights, level):
    return min(t + weights @ np.maximum(values - t, 0) / (1 - level) for t in values)


def measured(risk, values, weights):
    if isinstance(risk, rocp.CVaR):
        return tail_mean(values, weights, risk.level)
    if isinstance(risk, rocp.Entropic):
        return np.log(weights @ np.exp(risk.aversion * values)) / risk.aversion
    return weights @ values


def in_cvxpy(risk, values, weights):
    import cvxpy as cp

    if isinstance(risk, rocp.CVaR):
        threshold = cp.Variable()
        return threshold + weights @ cp.pos(values - threshold) / (1 - risk.level)
    if isinstance(risk, rocp.Entropic):
        return cp.log_sum_exp(risk.aversion * values + np.log(weights)) / risk.aversion
    return weights @ values


class Program:
    """Takes `Problem`'s arguments. A control is a vector: the dofs that cost, step after step."""

    def __init__(self, *, constraints, risk=None, bounds=(None, None), sparsity=0.0, **arguments):
        self.constraints, self.risk, self.sparsity = constraints, risk, sparsity
        self.bounds, time = bounds, arguments.get("time")
        self.plain = plain = (SimulationInTime if time else Simulation)(**arguments)
        self.weights, self._time = plain.ensemble.weights, time
        self._widths, self._costly = plain.widths if time else np.ones(1), plain.costly()
        self._rows = 1 if not time or time.steady_control else len(self._widths)
        self.size = self._rows * len(self._costly)
        maps = arguments.get("entity_maps", ())
        self._forms = {c: Compiled(c.form, maps) for c in constraints if hasattr(c, "form")}
        self._walls = {c: self._walls_of(c) for c in constraints if c not in self._forms}

    def _steps(self):
        for step in range(len(self._widths)):
            if self._time:
                self.plain._enter(step)
            yield step

    def _walls_of(self, bounds):
        """Both sides, by step and dof."""
        blocks, rows = self.plain.states, []
        given = [
            own if isinstance(own, list) and len(blocks) > 1 else [own] * len(blocks)
            for own in (bounds.lower, bounds.upper, bounds.dofs)
        ]

        def side(block, bound, dofs, free):
            values = np.full(block.x.array.size, free)
            if bound is not None:
                own = array_of(bound) if isinstance(bound, fem.Function | fem.Constant) else bound
                values = np.resize(np.array(own, float), values.size)
            nodes = np.arange(values.size) // block.function_space.dofmap.bs
            return values if dofs is None else np.where(np.isin(nodes, dofs), values, free)

        for _ in self._steps():
            rows.append([
                np.concatenate([side(*each, free) for each in zip(blocks, own, given[2])])
                for own, free in zip(given, (-np.inf, np.inf))
            ])  # fmt: skip
        return np.swapaxes(rows, 0, 1)

    def vector(self, control):
        fields = [control] if isinstance(control, fem.Function) else control
        return np.concatenate([field.x.array[self._costly] for field in fields])

    def _controls(self, vector):
        controls = np.zeros((len(self._widths), array_of(self.plain.control).size))
        controls[:, self._costly] = vector.reshape(self._rows, -1)
        return controls

    def states(self, vector):
        """By step, sample and dof."""
        controls = self._controls(vector)
        if self._time:
            return self.plain.march(controls)
        return np.array([[self.plain.state(controls[0], i) for i in range(len(self.weights))]])

    def _objective(self, vector, states):
        """Each loss, and last what else there is but the L1 term."""
        first = slice(None) if self._time else 0
        value = self.plain.objective(self._controls(vector)[first], states[first])
        return np.append(self.plain.losses, value - self.weights @ self.plain.losses)

    def _functional(self, constraint, vector, states):
        values, first = np.zeros(len(self.weights)), slice(None) if self._time else 0
        for index, width in self.plain._visit(self._controls(vector)[first], states[first]):
            values[index] += width * self._forms[constraint].scalar()
        return values

    def _violations(self, constraint, states):
        """A row for each sample."""
        lower, upper = self._walls[constraint]
        rows = states.swapaxes(0, 1)
        return np.hstack(
            [(s * (rows - w))[:, np.isfinite(w)] for s, w in ((-1, lower), (1, upper))]
        )

    def standing(self, vector, states=None):
        """For each constraint its value, its share and its excess, the last two to its scale."""
        states, found = self.states(vector) if states is None else states, []
        for own in self.constraints:
            if own in self._forms:
                values, risk = self._functional(own, vector, states), own.risk
                lower = -np.inf if own.lower is None else own.lower
                upper = np.inf if own.upper is None else own.upper
                sides = np.array([lower, upper])
            else:
                values, lower, upper = self._violations(own, states).max(axis=1), -np.inf, 0
                risk, sides = rocp.CVaR(own.level or 1 - 1e-9), self._walls[own]
            value, scale = (
                measured(risk, values, self.weights),
                abs(sides[np.isfinite(sides)]).max(),
            )
            kept = np.maximum(lower - values, values - upper) <= 1e-5 * scale
            found.append((value, self.weights @ kept, max(lower - value, value - upper) / scale))
        return np.reshape(found, (-1, 3)).T

    def _mass(self):
        test = ufl.TestFunction(self.plain.control.function_space)
        mass = Compiled(test * ufl.dx, ()).vector()[self._costly]
        return np.kron(self._widths.reshape(self._rows, -1).sum(axis=1), mass)

    def by_cvxpy(self):
        """For a linear equation, and functionals that are quadratics."""
        import cvxpy as cp

        x, units, weights = cp.Variable(self.size), _UNIT * np.eye(self.size), self.weights
        base = self.states(units.sum(axis=0))  # the simulation cannot converge to a zero state
        responses = np.array([self.states(units.sum(axis=0) + unit) - base for unit in units])
        origin = base - responses.sum(axis=0)

        def quadratics(function):
            def at(*which, sign=1):
                which = list(which)
                return function(sign * units[which].sum(0), origin + sign * responses[which].sum(0))

            middle = at()
            ahead, behind = (np.array([at(k, sign=s) for k in range(self.size)]) for s in (1, -1))
            linear = middle + (ahead - behind).T / 2 @ x
            if abs(ahead + behind - 2 * middle).max() <= 1e-11 * abs(ahead).max():
                return linear
            hessians = np.empty((len(middle), self.size, self.size))
            for i, j in itertools.combinations_with_replacement(range(self.size), 2):
                hessians[:, i, j] = hessians[:, j, i] = at(i, j) - ahead[i] - ahead[j] + middle
            sizes, axes = np.linalg.eigh(hessians)
            assert sizes.min() > -1e-9 * sizes.max(), "a functional is not convex"
            # Axes that are only rounding would leave Clarabel's success to chance.
            kept = (sizes > 1e-12 * sizes.max()) | (sizes == sizes.max(axis=1, keepdims=True))
            roots = axes * np.sqrt(np.maximum(sizes[:, None], 0) / 2)
            squares = [cp.sum_squares(root[:, own].T @ x) for root, own in zip(roots, kept)]
            return linear + cp.hstack(squares)

        parts = quadratics(self._objective)
        value = in_cvxpy(self.risk, parts[:-1], weights) + parts[-1]
        if self.sparsity:
            value += self.sparsity * _UNIT * self._mass() @ cp.abs(x)
        signs = zip((-1, 1), self.bounds)
        box, sides = [s * (_UNIT * x - bound) <= 0 for s, bound in signs if bound is not None], []
        for own in self.constraints:
            if own in self._forms:
                values = quadratics(lambda *point, own=own: self._functional(own, *point))
                risk, signs = (
                    in_cvxpy(own.risk, values, weights),
                    zip((-1, 1), (own.lower, own.upper)),
                )
                sides.append([(s, s * (risk - b) <= 0) for s, b in signs if b is not None])
                continue
            start = self._violations(own, origin)
            rates = np.stack([self._violations(own, origin + r) - start for r in responses], -1)
            peaks = cp.hstack([cp.max(first + rate @ x) for first, rate in zip(start, rates)])
            worst = in_cvxpy(rocp.CVaR(own.level), peaks, weights) if own.level else cp.max(peaks)
            sides.append([(1, worst <= 0)])
        program = cp.Problem(cp.Minimize(value), box + [own for s in sides for _, own in s])
        program.solve(cp.CLARABEL)
        assert program.status == cp.OPTIMAL, program.status
        multipliers = [sum(s * float(np.sum(own.dual_value)) for s, own in side) for side in sides]
        standing = self.standing(_UNIT * x.value, origin + np.tensordot(x.value, responses, 1))
        return Optimum(program.value, multipliers, *standing[:2])

    def by_slsqp(self, start):
        """For smooth problems: means of functionals, and bounds in every sample."""
        known, weights = {}, self.weights

        def terms(x):
            if (key := x.tobytes()) not in known:
                states = self.states(vector := _UNIT * x)
                parts, rows = self._objective(vector, states), []
                for k, own in enumerate(self.constraints):
                    if own in self._forms:
                        value = measured(own.risk, self._functional(own, vector, states), weights)
                        signs = zip((-1, 1), (own.lower, own.upper))
                        rows += [(k, s, s * (b - value)) for s, b in signs if b is not None]
                    else:
                        rows += [(k, 1, -v) for v in self._violations(own, states).ravel()]
                known[key] = measured(self.risk, parts[:-1], weights) + parts[-1], np.array(rows)
            return known[key]

        box = [None if bound is None else bound / _UNIT for bound in self.bounds]
        found = optimize.minimize(
            lambda x: 100 * terms(x)[0],
            start / _UNIT,
            method="SLSQP",
            bounds=[box] * self.size,
            constraints={"type": "ineq", "fun": lambda x: terms(x)[1][:, 2]},
            options={"ftol": 1e-9, "eps": 1e-7, "maxiter": 200},
        )
        assert found.success, found.message
        owners, signs, _ = terms(found.x)[1].T
        multipliers = np.bincount(owners.astype(int), signs * found.multipliers / 100)
        return Optimum(found.fun / 100, multipliers, *self.standing(_UNIT * found.x)[:2])
