"""A problem's objective by plain simulation with DOLFINx, sharing no code with the package.

It solves no adjoint, and differentiates nothing but the residual for Newton's method. It takes any
model: blocks, submeshes, a control as a Dirichlet value, nonlinear forms. The mesh is serial.
"""

import itertools

import numpy as np
import ufl
from dolfinx import fem, geometry

from dense_reference import Field, Reference, array_of, dirichlet
from fenics_robust_ocp.runtime.compiling import compile_form


class PlainPoints:
    """Stands for a PointMeasure: for each point, a rule of that one point in one of its cells."""

    def __init__(self, domain, points):
        self._domain, self._measures = domain, []
        tree = geometry.bb_tree(domain, domain.topology.dim)
        for point in np.pad(points, [(0, 0), (0, 3 - len(points[0]))])[:, None]:
            near = geometry.compute_collisions_points(tree, point)
            cell = geometry.compute_colliding_cells(domain, near, point).links(0)[:1]
            nodes = domain.geometry.x[domain.geometry.dofmaps[0][cell[0]], : domain.geometry.dim]
            inside = domain.geometry.cmaps[0].pull_back(point[:, : domain.geometry.dim], nodes)
            rule = {"quadrature_points": inside.tolist(), "quadrature_weights": [1.0]}
            rule["quadrature_rule"] = "custom"
            self._measures.append(ufl.Measure("dx", domain, 1, rule, [(1, cell)]))

    def __call__(self, index):
        other = object.__new__(PlainPoints)
        other._domain, other._measures = self._domain, [self._measures[index]]
        return other

    def __rmul__(self, integrand):
        density = integrand / abs(ufl.JacobianDeterminant(self._domain))
        return sum(density * measure for measure in self._measures)


class Compiled:
    """A form, compiled apart for each mesh and each listed rule."""

    def __init__(self, form, entity_maps):
        groups = {}
        for term in form.integrals():
            rule = str(term.metadata().get("quadrature_points"))
            groups.setdefault((term.ufl_domain(), rule), []).append(term)
        self._forms = [compile_form(ufl.Form(g), entity_maps=entity_maps) for g in groups.values()]

    def scalar(self):
        return sum(map(fem.assemble_scalar, self._forms))

    def vector(self):
        return sum(fem.assemble_vector(form).array for form in self._forms)


def blocks_of(state):
    return list(state) if isinstance(state, list | tuple) else [state]


class Simulation:
    """Takes `Problem`'s arguments. Jacobians are differences of the residual."""

    def __init__(self, residual, *, state, control, ensemble, loss, beta, cost, bcs=(), **more):
        maps = more.get("entity_maps", ())
        self.states = state if isinstance(state, list) else [state]
        if isinstance(state, list) and not isinstance(residual, list):
            residual = ufl.extract_blocks(residual)
        blocks = residual if isinstance(state, list) else [residual]
        self._residuals = [Compiled(block, maps) for block in blocks]
        self._loss, self._cost = Compiled(loss, maps), Compiled(cost, maps)
        self.control, self.ensemble, self.beta, self.more = control, ensemble, beta, more
        self._bcs = [
            [bc for bc in bcs if block.function_space._cpp_object.contains(bc.function_space)]
            for block in self.states
        ]
        self._ends = np.cumsum([block.x.array.size for block in self.states])[:-1]
        self._starts = [np.concatenate([block.x.array for block in self.states])] * len(ensemble)
        self._inverses = [None] * len(ensemble)
        self._arrays = [block.x.array for block in self.states]
        self._samples = [
            [(array_of(target), np.ravel(own).copy()) for target, own in ensemble.sample(i).items()]
            for i in range(len(ensemble))
        ]

    def _set(self, values, control=None, index=None):
        for array, first in zip(self._arrays, [0, *self._ends]):
            array[:] = values[first : first + len(array)]
        if control is not None:
            array_of(self.control)[:] = control
            for array, own in self._samples[index]:
                array[:] = own

    def residual(self, values):
        self._set(values)
        return np.concatenate([block.vector() for block in self._residuals])

    def state(self, control, index):
        """Damped chord steps from this sample's last state, with a new Jacobian when they slow."""
        values = self._starts[index].copy()
        self._set(values, control, index)
        parts = [dirichlet(block, bcs) for block, bcs in zip(self.states, self._bcs)]
        free = np.concatenate([own + first for (_, own), first in zip(parts, [0, *self._ends])])
        given = np.delete(np.arange(len(values)), free)
        values[given], last = np.concatenate([own for own, _ in parts])[given], np.inf
        for _ in range(200):
            residual = self.residual(values)[free]
            if self._inverses[index] is None:
                moves = 1e-6 * max(1, abs(values).max()) * np.eye(len(values))[free]
                rises = [self.residual(values + move)[free] - residual for move in moves]
                self._inverses[index] = np.linalg.inv(np.transpose(rises) / moves.max())
                last = np.inf
            step = np.zeros(len(values))
            step[free] = self._inverses[index] @ residual
            size = abs(step).max()
            if size <= 1e-13 * abs(values).max() or last / 4 < size <= 1e-11 * abs(values).max():
                self._starts[index] = values - step
                return values - step
            if size > last / 4:
                self._inverses[index] = None
                continue
            while not abs(self._inverses[index] @ self.residual(values - step)[free]).max() < size:
                step /= 2
                if abs(step).max() < 1e-6 * size:
                    break
            values, last = values - step, size
        raise AssertionError(f"The plain simulation of sample {index} failed.")

    def march(self, control):
        """The states, by sample."""
        return np.array([self.state(control, i) for i in range(len(self.ensemble))])

    def free(self):
        """Whether each dof of the state is free of Dirichlet conditions."""
        pairs = zip(self.states, self._bcs)
        return np.concatenate(
            [np.isin(np.arange(y.x.array.size), dirichlet(y, bcs)[1]) for y, bcs in pairs]
        )

    def _visit(self, control, states):
        """Give the forms each sample's values in turn, and yield its index and a weight."""
        for index, values in enumerate(states):
            self._set(values, control, index)
            yield index, 1.0

    def functional(self, form, control, states):
        """The value of a constraint's form for each sample."""
        compiled, values = (
            Compiled(form, self.more.get("entity_maps", ())),
            0 * self.ensemble.weights,
        )
        for index, weight in self._visit(control, states):
            values[index] += weight * compiled.scalar()
        return values

    def residuals(self, control, states):
        """The residuals of states that need not solve the equation, in the shape of those."""
        rows = [
            np.concatenate([block.vector() for block in self._residuals])
            for _ in self._visit(control, states)
        ]
        return np.reshape(rows, np.shape(states))

    def loss(self, values, control, index):
        self._set(values, control, index)
        return self._loss.scalar()

    def objective(self, control, states=None):
        """Without the L1 term. The variance is the second difference of the loss."""
        indices, weights = range(len(self.ensemble)), self.ensemble.weights
        states = [self.state(control, i) for i in indices] if states is None else states
        self.losses = np.array([self.loss(states[i], control, i) for i in indices])
        risk = self.more.get("risk")
        value = risk.value(self.losses, weights) if risk else weights @ self.losses
        if gamma := self.more.get("gamma"):
            mean = weights @ states
            mirrored = [self.loss(2 * mean - states[i], control, i) for i in indices]
            middle = [self.loss(mean, control, i) for i in indices]
            value += gamma / 2 * weights @ (self.losses + mirrored - 2 * np.array(middle))
        return value + self.beta * self._cost.scalar()

    def costly(self):
        """The control's dofs that the cost sees."""
        values, seen = array_of(self.control), []
        for row in np.eye(values.size):
            ends = [(values.__setitem__(..., k * row), self._cost.scalar())[1] for k in (-1, 0, 1)]
            seen.append(ends[0] + ends[2] - 2 * ends[1] > 1e-10)
        return np.flatnonzero(seen)

    def least(self):
        """The minimum of a linear-quadratic problem, whose objective is found by polarisation."""
        indices, weights = range(len(self.ensemble)), self.ensemble.weights
        units = np.eye(array_of(self.control).size)[self.costly()]
        origin = np.array([self.state(0 * units[0], i) for i in indices])
        responses = np.array([[self.state(row, i) for i in indices] for row in units]) - origin

        def value(amounts):
            return self.objective(amounts @ units, origin + np.tensordot(amounts, responses, 1))

        steps = 16 * np.eye(len(units))
        middle, (ahead, behind) = (
            value(0 * steps[0]),
            np.array([(value(s), value(-s)) for s in steps]).T,
        )
        hessian = np.diag(ahead + behind - 2 * middle)
        for i, j in itertools.combinations(range(len(units)), 2):
            hessian[i, j] = hessian[j, i] = (
                value(steps[i] + steps[j]) - ahead[i] - ahead[j] + middle
            )
        best = -16 * np.linalg.solve(hessian, (ahead - behind) / 2)
        states, objective = origin + np.tensordot(best, responses, 1), value(best)
        mean = weights @ states
        fields = [
            self.fields(own) for own in (mean, np.sqrt(weights @ (states - mean) ** 2), *states)
        ]
        control = Field.of(self.control, best @ units)
        return Reference(control, *fields[:2], fields[2:], [], objective, self.losses)

    def fields(self, values):
        return [Field.of(*pair) for pair in zip(self.states, np.split(values, self._ends))]


class SimulationInTime(Simulation):
    """The same with a time loop. A control has a row for each step, or one for all.

    If the control is `previous`, its one row is the initial state. Before a form is evaluated, the
    past states, the last control and the inputs of the step are copied into their Functions.
    """

    def __init__(self, residual, *, time, loss, **more):
        super().__init__(residual, loss=loss or time.final_loss, **more)
        self.time, self._running = time, loss and self._loss
        self._final = time.final_loss and Compiled(time.final_loss, more.get("entity_maps", ()))
        self._past = [blocks_of(level) for level in (time.previous, *getattr(time, "earlier", ()))]
        self._last = getattr(time, "previous_control", None)
        self._starts_from_control = self.control is time.previous
        self._drawn = self._samples
        held = [block for level in self._past for block in level]
        held += [self._last] * (self._last is not None)
        self._held = {thing: array_of(thing).copy() for thing in held}
        self._initial = [self._held | self.ensemble.sample(i) for i in range(len(self.ensemble))]
        self.widths = np.diff(time.times)

    def _enter(self, step):
        time = self.time
        for constant, value in ((time.t, time.times[step + 1]), (time.dt, self.widths[step])):
            if constant is not None:
                constant.value = value
        if time.update is not None:
            time.update(time.times[step + 1])

    def _by_step(self, controls):
        return np.broadcast_to(controls, (len(self.widths), np.shape(controls)[-1]))

    def _recall(self, step, index, controls, states):
        """List what `_set` copies for a sample in a step, which counts from 0."""
        pairs, initial = [], self._initial[index]
        for array, values in self._drawn[index]:
            rows = values.reshape(-1, array.size)
            pairs.append((array, rows[step if len(rows) > 1 else 0]))
        for back, level in enumerate(self._past, start=1):
            if back <= step:
                values = np.split(states[step - back][index], self._ends)
            elif back == step + 1 and self._starts_from_control:
                values = [controls[0]]
            else:
                values = [initial[block] for block in self._past[back - step - 1]]
            pairs += zip(map(array_of, level), values)
        if (last := self._last) is not None:
            pairs.append((array_of(last), controls[step - 1] if step else initial[last]))
        self._samples = {index: pairs}

    def _restore(self):
        for thing, values in self._held.items():
            array_of(thing)[:] = values

    def march(self, controls):
        """The states, by step and sample."""
        states, controls = [], self._by_step(controls)
        for step, control in enumerate(controls):
            self._enter(step)
            states.append([])
            for index in range(len(self.ensemble)):
                self._recall(step, index, controls, states)
                states[-1].append(self.state(control, index))
        self._restore()
        return np.array(states)

    def _visit(self, controls, states):
        controls = self._by_step(controls)
        for step, (control, rows, width) in enumerate(zip(controls, states, self.widths)):
            self._enter(step)
            for index, row in enumerate(rows):
                self._recall(step, index, controls, states)
                self._set(row, control, index)
                yield index, width
        self._restore()

    def objective(self, controls, states=None):
        """The variance is the second difference of the loss in the state, with the past fixed."""
        weights, costs, running = self.ensemble.weights, [], self._running
        states = self.march(controls) if states is None else states
        controls = self._by_step(controls)
        self.losses, spread = np.zeros(len(weights)), 0.0
        for step, (control, rows, width) in enumerate(zip(controls, states, self.widths)):
            self._enter(step)
            last, mean = step == len(states) - 1, weights @ rows
            for form, weight in ((running, width), (last and self._final, 1)):
                self._loss = form
                for index, row in enumerate(rows) if self._loss else ():
                    self._recall(step, index, controls, states)
                    self.losses[index] += weight * (own := self.loss(row, control, index))
                    if self.more.get("gamma"):
                        far, middle = (self.loss(y, control, index) for y in (2 * mean - row, mean))
                        spread += weight * weights[index] * (own + far - 2 * middle)
            array_of(self.control)[:] = control
            costs.append(self._cost.scalar())
        self._restore()
        cost = costs[0] if self._starts_from_control else self.widths @ costs
        risk = self.more.get("risk")
        value = risk.value(self.losses, weights) if risk else weights @ self.losses
        return value + self.more.get("gamma", 0) / 2 * spread + self.beta * cost
