"""ROL, Ipopt, MMA and TAO on our own derivatives, beside our optimiser, in PDE solves.

Each count is that at the first point which is accurate enough. The rivals are favoured in three
ways: each runs with several settings, of which the best is shown; their trial points count too; and
ROL and TAO are told that the constraint is active. ROL, Ipopt and MMA come from the packages
rol-python, cyipopt and nlopt, and are left out if those are not installed.
"""

import contextlib
import importlib.util
from types import SimpleNamespace

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
import ufl
from dolfinx import fem
from scipy import linalg

import cases
import fenics_robust_ocp as rocp
from cases import ACCURACY, Judge, Reached
from fenics_robust_ocp import models

ROUGH = 1e-3
MOST_EVALUATIONS = 1500  # of objectives, gradients and products with the Hessian, together


def _problems(cells, samples):
    """Each problem by name. All its limits are active."""
    kappa = cases.coefficient(cells)
    V = kappa.function_space
    y, u, box, sine = (fem.Function(V) for _ in range(4))
    box.interpolate(cases.box)
    sine.interpolate(lambda x: np.sin(np.pi * x[0]) * np.sin(np.pi * x[1]))
    wall = fem.locate_dofs_geometrical(V, lambda x: abs(x[:2] - 0.5).max(axis=0) > 0.4999)
    v, dx = ufl.TestFunction(V), ufl.dx
    flux = kappa * ufl.inner(ufl.grad(y), ufl.grad(v))
    ensemble = models.square_lognormal_field(kappa, 0.5, 0.025, 37).monte_carlo(samples, seed=1)

    def problem(residual, target, beta, bounds=None, limit=None):
        return rocp.Problem(
            residual,
            state=y,
            control=u,
            bcs=[fem.dirichletbc(0.0, wall, V)],
            ensemble=ensemble,
            loss=0.5 * (y - target) ** 2 * dx,
            beta=beta,
            bounds=bounds,
            constraints=[rocp.Constraint(limit[0] * dx, upper=limit[1])] if limit else [],
            comm=MPI.COMM_SELF,
        )

    linear, semilinear = (flux - u * v) * dx, (flux + (50 * y**3 - u) * v) * dx
    insulated = (ufl.exp(-u) * flux - 5 * v) * dx(degree=2)
    return {
        "linear, bounds": problem(linear, box, 1e-6, (-20, 60)),
        "semilinear": problem(semilinear, box, 1e-5),
        "linear, bounds, budget": problem(linear, sine, 1e-5, (0, 20), (u, 5)),
        "semilinear, energy": problem(semilinear, box, 1e-6, None, (u * u, 300)),
        "coefficient, bounds": problem(insulated, sine, 1e-4, (0, 1.2)),
    }


class Reduced:
    """A problem as the rivals see it: a function of z, whose Euclidean norm is the control's.

    That is the cost's norm, or with bounds the lumped one, which keeps them a box. The objective is
    divided by beta, so its Hessian is near the identity on rough controls. The constraint, if there
    is one, is ``excess(z) <= 0``, and costs no PDE solves.
    """

    def __init__(self, problem, judge=None, most_solves=np.inf):
        u = problem.control
        self.solver, self._judge = rocp.Solver(problem, threads=1, progress=False), judge
        mass = _hessian_of(problem.cost, u)
        self.size, self.bounded = len(mass), problem.bounds != (None, None)
        root = np.diag(mass.sum(axis=1) ** 0.5) if self.bounded else linalg.cholesky(mass)
        self._basis, self._beta = linalg.inv(root), problem.beta
        sides = problem.bounds if self.bounded else (-np.inf, np.inf)
        self.lower, self.upper = (side * root.diagonal() for side in sides)
        self.start, self.limited = np.zeros(self.size), bool(problem.constraints)
        self._slope, self.curvature = np.zeros(self.size), np.zeros_like(mass)
        for own in problem.constraints:
            slope = fem.assemble_vector(fem.form(ufl.derivative(own.form, u))).array
            self._slope = slope @ self._basis / own.upper
            if not slope.any():
                self.curvature = self._basis.T @ _hessian_of(own.form, u) @ self._basis / own.upper
        self._most_solves = most_solves
        self.evaluations, self.error, self.solves, self._known = 0, np.inf, {}, {}

    def _asked(self, method, *vectors):
        """Judge a point, and then evaluate there. Nothing is paid for twice."""
        key = (method.__name__, *(vector.tobytes() for vector in vectors))
        if key not in self._known:
            controls = [self._basis @ vector for vector in vectors]
            if self._judge:
                self.look(vectors[0])
            self.evaluations += 1
            self._known[key] = method(*controls) / self._beta
        return self._known[key]

    def look(self, z):
        """Note the solves when a tolerance is first met. Raise `Reached` to end the run."""
        self.error = min(self.error, self._judge.error(self._basis @ z))
        for tolerance in (ROUGH, ACCURACY):
            if self.error <= tolerance and tolerance not in self.solves:
                self.solves[tolerance] = self.solver.pde_solves
        spent = self.evaluations >= MOST_EVALUATIONS or self.solver.pde_solves > self._most_solves
        if self.error <= ACCURACY or spent:
            raise Reached

    def objective(self, z):
        """The objective."""
        return self._asked(self.solver.objective, z)

    def gradient(self, z):
        """Its gradient."""
        return self._asked(self.solver.gradient, z) @ self._basis

    def product(self, z, direction):
        """Its Hessian times a direction."""
        if not direction.any():
            return 0 * direction
        return self._asked(self.solver.hessian_action, z, direction) @ self._basis

    def excess(self, z):
        """The share by which the limit is passed."""
        return (self._slope + self.curvature @ z / 2) @ z - 1

    def normal(self, z):
        """The gradient of `excess`."""
        return self._slope + self.curvature @ z

    def polished(self, control):
        """The minimiser near a control, by dense Newton steps on the unknowns that are free."""
        z = linalg.solve(self._basis, control.x.array)
        hessian = np.array([self.product(z, unit) for unit in np.eye(self.size)])
        margin = 1e-9 * linalg.norm(z)
        normal = self.normal(z) * (z > self.lower + margin) * (z < self.upper - margin)
        multiplier = -(self.gradient(z) @ normal) / (normal @ normal) if self.limited else 0.0
        for _ in range(30):
            slope = self.gradient(z) + multiplier * self.normal(z)
            free = np.where(slope > 0, z > self.lower + margin, z < self.upper - margin)
            matrix = (hessian + multiplier * self.curvature)[np.ix_(free, free)]
            normal = self.normal(z)[free]
            step, along = linalg.solve(matrix, -np.c_[slope[free], normal]).T
            rise = -(self.excess(z) + normal @ step) / (normal @ along) if self.limited else 0.0
            step, multiplier = step + rise * along, multiplier + rise
            z[free] += step
            z = np.clip(z, self.lower, self.upper)
            if linalg.norm(step) < margin and multiplier >= 0:
                return self.solver.to_function(self._basis @ z)
        raise RuntimeError("Our answer is too far from a minimiser to serve as the reference.")


def _hessian_of(form, u):
    return fem.assemble_matrix(fem.form(ufl.derivative(ufl.derivative(form, u), u))).to_dense()


def _rol(reduced, settings):
    import pyrol

    # ROL's own vectors: its NumPyVector calls back for each entry, and is far slower.
    def read(vector):
        return np.fromiter(map(vector.getVector().at, range(vector.dimension())), float)

    def write(vector, values):
        entries = vector.getVector()
        entries.clear()
        for value in np.ravel(values).tolist():
            entries.push_back(value)
        return vector

    class Objective(pyrol.Objective):
        def value(self, z, tol):
            return reduced.objective(read(z))

        def gradient(self, out, z, tol):
            write(out, reduced.gradient(read(z)))

        def hessVec(self, out, direction, z, tol):
            write(out, reduced.product(read(z), read(direction)))

    class Limit(pyrol.Constraint):
        def value(self, out, z, tol):
            write(out, reduced.excess(read(z)))

        def applyJacobian(self, out, direction, z, tol):
            write(out, reduced.normal(read(z)) @ read(direction))

        def applyAdjointJacobian(self, out, weight, z, tol):
            write(out, weight[0] * reduced.normal(read(z)))

        def applyAdjointHessian(self, out, weight, direction, z, tol):
            write(out, weight[0] * (reduced.curvature @ read(direction)))

    vectors = (reduced.start, reduced.lower, reduced.upper, [0.0])
    z, lower, upper, multiplier = (write(pyrol.unsupported.StdVector_double(0), a) for a in vectors)
    objective, limit = Objective(), Limit()
    problem = pyrol.Problem(objective, z)
    if reduced.bounded:
        problem.addBoundConstraint(pyrol.Bounds(lower, upper))
    parameters = pyrol.ParameterList()
    for path, value in (_ROL | settings).items():
        *folders, name = path.split("/")
        here = parameters
        for folder in folders:
            if not here.isSublist(folder):
                here[folder] = pyrol.ParameterList()
            here = here[folder]
        here[name] = value
    if reduced.limited and reduced.curvature.any():
        problem.addConstraint("limit", limit, multiplier)
    elif reduced.limited:
        problem.addLinearConstraint("limit", limit, multiplier)
        problem.setProjectionAlgorithm(parameters)
    pyrol.Solver(problem, parameters).solve()
    reduced.look(read(z))


def _rol_settings(problem):
    if problem.constraints and problem.bounds == (None, None):
        kinds = ("Composite Step", "Augmented Lagrangian")
        return {kind.lower(): {"Step/Type": kind} for kind in kinds}
    region, search = {"Step/Type": "Trust Region"}, {"Step/Type": "Line Search"}
    secant = {"General/Secant/Use as Hessian": True, "General/Secant/Maximum Storage": 20}
    descent = "Step/Line Search/Descent Method/Type"
    return {
        "trust region, L-BFGS": region | secant,
        "trust region, Newton": region,
        "line search, L-BFGS": search | {descent: "Quasi-Newton Method"},
        **({} if problem.constraints else {"Newton-Krylov": search | {descent: "Newton-Krylov"}}),
    }


_ROL = {
    "Status Test/Gradient Tolerance": 1e-12,
    "Status Test/Constraint Tolerance": 1e-12,
    "Status Test/Step Tolerance": 1e-14,
    "Status Test/Iteration Limit": MOST_EVALUATIONS,
    "General/Secant/Type": "Limited-Memory BFGS",
    "General/Secant/Maximum Storage": 50,
    "General/Krylov/Iteration Limit": 100,
    "General/Krylov/Absolute Tolerance": 1e3,  # so that the relative one decides
    "General/Polyhedral Projection/Type": "Dai-Fletcher",
    "Step/Trust Region/Subproblem Solver": "Truncated CG",
    "Step/Trust Region/Subproblem Model": "Lin-More",
}


def _ipopt(reduced, settings):
    import cyipopt

    class Callbacks:
        objective, gradient = staticmethod(reduced.objective), staticmethod(reduced.gradient)

        def constraints(self, z):
            return np.array([reduced.excess(z)])

        def jacobian(self, z):
            return reduced.normal(z)

    limit = {"cl": [-np.inf], "cu": [0.0]} if reduced.limited else {}
    box = {"lb": reduced.lower, "ub": reduced.upper}
    problem = cyipopt.Problem(reduced.size, int(reduced.limited), Callbacks(), **box, **limit)
    options = {"print_level": 0, "sb": "yes", "tol": 1e-13, "acceptable_iter": 0}
    options |= {"hessian_approximation": "limited-memory", "bound_relax_factor": 0.0}
    for name, value in (options | settings).items():
        problem.add_option(name, value)
    reduced.look(problem.solve(reduced.start)[0])


def _ipopt_settings(problem):
    """It needs the Hessian as a matrix, and one of those costs more than a whole run of L-BFGS."""
    return {
        f"L-BFGS, {kind} barrier": {"limited_memory_max_history": 50, "mu_strategy": kind}
        for kind in ("monotone", "adaptive")
    }


def _mma(reduced, settings):
    import nlopt

    def with_slope(value, slope):
        def both(z, out):
            if out.size:
                out[:] = slope(z)
            return value(z)

        return both

    method = nlopt.opt(getattr(nlopt, settings["method"]), reduced.size)
    method.set_min_objective(with_slope(reduced.objective, reduced.gradient))
    method.set_lower_bounds(reduced.lower)
    method.set_upper_bounds(reduced.upper)
    if reduced.limited:
        method.add_inequality_constraint(with_slope(reduced.excess, reduced.normal), 1e-12)
    for name, value in settings.items():
        if name != "method":
            method.set_param(name, value)
    method.set_maxeval(MOST_EVALUATIONS)
    with contextlib.suppress(nlopt.RoundoffLimited):
        reduced.look(method.optimize(reduced.start))


def _mma_settings(problem):
    lean = {"inner_gradients": 0}
    return {
        "MMA": {"method": "LD_MMA", "sigma_min": 1.0, **lean},
        "quadratic CCSA": {"method": "LD_CCSAQ", **lean},
    }


def _tao(reduced, settings):
    comm, size = PETSc.COMM_SELF, reduced.size
    vectors = (reduced.start, reduced.lower, reduced.upper, np.zeros(1))
    z, lower, upper, excess = (PETSc.Vec().createWithArray(a.copy(), comm=comm) for a in vectors)

    class Hessian:
        def mult(self, matrix, direction, out):
            out.array[:] = reduced.product(self.point, direction.array_r)

    def both(tao, z, out):
        out.array[:] = reduced.gradient(z.array_r)
        return reduced.objective(z.array_r)

    def move(tao, z, matrix, other):
        matrix.getPythonContext().point = z.array_r.copy()

    def limit(tao, z, out):
        out.array[:] = reduced.excess(z.array_r)

    def jacobian(tao, z, matrix, other):
        matrix.setValues([0], range(size), reduced.normal(z.array_r))
        matrix.assemble()

    tao = PETSc.TAO().create(comm)
    tao.setOptionsPrefix("rival_")
    tao.setSolution(z)
    tao.setObjectiveGradient(both, z.duplicate())
    tao.setHessian(move, PETSc.Mat().createPython(size, Hessian(), comm).setUp())
    if reduced.bounded:
        tao.setVariableBounds(lower, upper)
    if reduced.limited:
        tao.setEqualityConstraints(limit, excess)
        row = PETSc.Mat().createDense((1, size), comm=comm).setUp()
        row.assemble()
        tao.setJacobianEquality(jacobian, row)
    options = PETSc.Options("rival_")
    settings = {"tao_gatol": 1e-12, "tao_grtol": 0, "tao_catol": 1e-12, **settings}
    settings |= {"tao_max_it": MOST_EVALUATIONS, "tao_max_funcs": 10 * MOST_EVALUATIONS}
    for name, value in settings.items():
        options[name] = value
    try:
        tao.setFromOptions()
        tao.solve()
        reduced.look(z.array_r)
    except PETSc.Error as error:
        raise (error.__cause__ or error) from None
    finally:
        for name in settings:
            del options[name]


def _tao_settings(problem):
    memory = {"tao_bqnls_mat_lmvm_hist_size": 50, "tao_bqnls_mat_lmvm_scale_type": "scalar"}
    secants = {"BLMVM": {"tao_type": "blmvm"}, "BQNLS": {"tao_type": "bqnls", **memory}}
    if not problem.constraints:
        return secants | {
            "BNLS": {"tao_type": "bnls", "tao_bnk_pc_type": "none", "tao_bnk_ksp_rtol": 1e-2},
            "BNTR": {"tao_type": "bntr"},
        }
    outer = {"tao_type": "almm", "tao_almm_type": "classic", "tao_almm_mu_init": 1e5}
    return {
        f"ALMM, {name}": outer | {f"tao_almm_subsolver_{key}": own[key] for key in own}
        for name, own in secants.items()
    }


RIVALS = {
    "ROL": ("pyrol", _rol, _rol_settings),
    "Ipopt": ("cyipopt", _ipopt, _ipopt_settings),
    "NLopt": ("nlopt", _mma, _mma_settings),
    "TAO": ("petsc4py", _tao, _tao_settings),
}


def _best(problem, judge, rival, settings):
    """The best setting, the fewest solves of any for each tolerance, and the least error."""
    solves, ranks = dict.fromkeys((ROUGH, ACCURACY), np.inf), {}
    for name, own in settings.items():
        reduced = Reduced(problem, judge, solves[ACCURACY])
        with contextlib.suppress(Reached):
            rival(reduced, own)
        solves |= {key: min(solves[key], count) for key, count in reduced.solves.items()}
        ranks[name] = reduced.solves.get(ACCURACY, np.inf), reduced.error
    best = min(ranks, key=ranks.get)
    return best, [own if own < np.inf else "not reached" for own in solves.values()], ranks[best][1]


def _ours(problem, judge):
    """The solves of one run when each tolerance is first met, and when it ends, and its error."""
    solver, solves = rocp.Solver(problem, threads=1, progress=False), {}

    def look(now):
        for tolerance in (ROUGH, ACCURACY):
            if judge.error(now.control.x.array) <= tolerance:
                solves.setdefault(tolerance, solver.pde_solves)

    solution = solver.solve(callback=look)
    counts = (solves.get(own, "not reached") for own in (ROUGH, ACCURACY))
    return f"ends at {solution.pde_solves:,}", *counts, judge.error(solution.control.x.array)


def optimiser_rivals(full):
    """PDE solves until the control's error is 1e-3 and 1e-6. A rival gets 1,500 evaluations."""
    columns = ("problem", "optimiser", "setting", "to 1e-3", "to 1e-6", "error")
    for name, problem in _problems(16, 16).items():
        control = Reduced(problem).polished(rocp.solve(problem).control)
        judge = Judge(problem, SimpleNamespace(control=control, times=None))
        yield dict(zip(columns, (name, "ours", *_ours(problem, judge))))
        for label, (module, rival, settings) in RIVALS.items():
            if importlib.util.find_spec(module):
                setting, solves, error = _best(problem, judge, rival, settings(problem))
                yield dict(zip(columns, (name, label, setting, *solves, error)))
