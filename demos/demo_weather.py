"""Plan a day's heating under random weather, with heaters that should not be turned abruptly.

This demo shows an input that differs from step to step, and a penalty on the control's rate. A hall
has a heater by its windows, along the left edge, and one at the back. Its temperature T solves

    T_t - k div grad T = sum_j power_j(t) shape_j(x)  in (0, 2) x (0, 1),

with k dT/dn + h (T - outside(t)) = 0 on the walls, where h is larger at the windows. Times are in
hours. The temperature outside is the forecast plus a Gaussian process, whose errors last for some
hours. While the hall is open it should be comfortable, also on the coldest and the mildest days:

    minimise  CVaR[int open(t)/2 |T - 20|^2 + smooth/2 |power_t|^2 dt]  +  beta/2 int |power|^2 dt,

with 0 <= power_j <= 1. The plan is made in advance, and does not react to the weather. It is
compared with the plan for smooth = 0, which gains little comfort from the jumps in its power.
"""

import argparse
from pathlib import Path

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from matplotlib.figure import Figure

import fenics_robust_ocp as rocp

HEATERS, HEATER_WIDTH, MOST_HEAT = {"windows": 0.2, "back": 1.5}, 0.4, 6.0
CONDUCTIVITY, WALLS, WINDOWS = 0.5, 0.025, 0.1
HOURS, OPEN, COMFORT, MIDNIGHT, LEVEL = 24, (8, 18), 20.0, 14.0, 0.8
PLANS = {"abrupt": 0.0, "smooth": 10.0}  # the weight of the penalty on the rate


def forecast(hour):
    """The temperature outside, which is lowest at three in the morning."""
    return 4 - 4 * np.cos(2 * np.pi * (hour - 3) / 24)


def build_problems(cells=6, samples=64, steps=24):
    """The problem of each plan, and the weather from which the samples are drawn."""
    domain = mesh.create_rectangle(MPI.COMM_SELF, [[0, 0], [2, 1]], [2 * cells, cells])
    V = fem.functionspace(domain, ("Lagrange", 1))
    T, before = fem.Function(V, name="temperature"), fem.Function(V)
    before.x.array[:] = MIDNIGHT
    v, x, dx = ufl.TestFunction(V), ufl.SpatialCoordinate(domain), ufl.dx(domain)
    # The value of last_power is that before the first step, when the heaters are off.
    power, last_power = (fem.Constant(domain, np.zeros(len(HEATERS))) for _ in range(2))
    outside, is_open, dt = (fem.Constant(domain, 0.0) for _ in range(3))

    # One step of the implicit Euler method, from `before` to T.
    shapes = [ufl.exp(-(((x[0] - at) / HEATER_WIDTH) ** 2)) for at in HEATERS.values()]
    gain = MOST_HEAT * ufl.dot(power, ufl.as_vector(shapes))
    flux = CONDUCTIVITY * ufl.inner(ufl.grad(T), ufl.grad(v))
    leak = ufl.conditional(x[0] < 1e-6, WINDOWS, WALLS) * (T - outside)
    residual = (((T - before) / dt - gain) * v + flux) * dx + leak * v * ufl.ds

    def update(now):
        is_open.value = OPEN[0] <= now <= OPEN[1]

    times = np.linspace(0, HOURS, steps + 1)
    weather = rocp.RandomProcess(outside, times, variance=4.0, correlation_time=6.0, mean=forecast)
    rate = (power - last_power) / dt

    def problem(weight):
        smooth = fem.Constant(domain, weight)
        return rocp.Problem(
            residual,
            state=T,
            control=power,
            ensemble=weather.sobol(samples, seed=1),
            loss=0.5 * (is_open * (T - COMFORT) ** 2 + smooth * ufl.dot(rate, rate)) * dx,
            cost=0.5 * ufl.dot(power, power) * dx,
            beta=1.0,
            bounds=(0, 1),
            risk=rocp.CVaR(LEVEL),
            time=rocp.TimeSteps(
                times, previous=before, previous_control=last_power, dt=dt, update=update
            ),
        )

    return {plan: problem(weight) for plan, weight in PLANS.items()}, weather


def powers(solution):
    """The heaters' powers, with a row for each step."""
    return np.array([step.x.array for step in solution.control])


def fastest_change(solution):
    """The most by which a heater's power changes in an hour."""
    changes = np.diff(powers(solution), axis=0, prepend=0) / np.diff(solution.times)[:, None]
    return abs(changes).max()


def draw(solutions, evaluations, fresh, path):
    """For each plan the heaters' powers, and the temperatures of some fresh days."""
    figure = Figure(figsize=(10.5, 6.2), layout="constrained")
    panels = figure.subplots(2, len(solutions), sharex=True, sharey="row")
    days = range(min(16, len(fresh)))
    outside = np.array([fresh.sample(day)[fresh.targets[0]] for day in days])
    for (upper, lower), (plan, solution) in zip(panels.T, solutions.items()):
        times, found = solution.times, evaluations[plan]
        for heater, power in zip(HEATERS, powers(solution).T):
            upper.stairs(power, times, baseline=None, linewidth=1.5, label=heater)
        inside = np.array([[step.x.array.mean() for step in found.state(day)] for day in days])
        for label, colour, rows in (("inside", "C3", inside), ("outside", "C7", outside)):
            lower.plot(times[1:], rows.T, colour, alpha=0.4, linewidth=1)[0].set_label(label)
        lower.plot(OPEN, [COMFORT] * 2, "k--", label="wanted")
        upper.set(title=f"The {plan} plan")
        title = f"CVaR({LEVEL}) of the discomfort on fresh days: {found.cvar(LEVEL):.1f}"
        lower.set(title=title, xlabel="Hour")
    for axes in panels.flat:
        axes.grid(alpha=0.25)
    for axes, label in zip(panels[:, 0], ("Power of each heater", "Temperature")):
        axes.set_ylabel(label)
    for axes in panels[:, -1]:
        axes.legend(loc="upper left", bbox_to_anchor=(1, 1))
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=90)


def main(argv=None):
    """Return each plan's solution, and its discomfort on fresh days."""
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--cells", type=int, default=6, help="cells along the short side")
    parser.add_argument("--samples", type=int, default=64)
    parser.add_argument("--steps", type=int, default=24)
    parser.add_argument("--out", type=Path, default="results/weather")
    arguments = parser.parse_args(argv)

    problems, weather = build_problems(arguments.cells, arguments.samples, arguments.steps)
    fresh = weather.monte_carlo(8 * arguments.samples, seed=2)
    solutions = {plan: rocp.solve(problem) for plan, problem in problems.items()}
    # The loss of the abrupt plan's problem is the discomfort alone, so it judges both plans.
    evaluations = {
        plan: rocp.evaluate(problems["abrupt"], powers(solution), fresh)
        for plan, solution in solutions.items()
    }
    if MPI.COMM_WORLD.rank == 0:
        for plan, solution in solutions.items():
            print(f"The {plan} plan:\n{solution}")
            print(f"A heater's power changes by at most {fastest_change(solution):.2f} an hour.")
            print(f"On fresh days:\n{evaluations[plan]}\n")
        draw(solutions, evaluations, fresh, arguments.out / "weather.png")
        print(f"See {arguments.out}.")
    return solutions, evaluations


if __name__ == "__main__":
    main()
