"""Robust design: beams beside optimality criteria, a 3-D cantilever, and Saint-Venant's shapes."""

import json
import resource
import sys
import time
from pathlib import Path

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem import petsc as fem_petsc
from ufl import dot, dx, grad, inner

import fenics_robust_ocp as rocp
from cases import timed
from scaling import launch

sys.path.append(str(Path(__file__).resolve().parents[1] / "tests"))
import design_cases

VOLUME = 0.4


class Beam:
    """SIMP with the power 3 and a Helmholtz filter. Either the load or the stiffness is random.

    It is half of the MBB beam, or else a cantilever, which in 3-D has a square section.
    """

    def __init__(self, cells, random, samples=32, cantilever=False, least=1e-6, comm=MPI.COMM_SELF):
        size = len(cells)
        corner = np.divide(cells, cells[1])
        if size == 2:
            domain = mesh.create_rectangle(
                comm, [0 * corner, corner], cells, mesh.CellType.quadrilateral
            )
        else:
            domain = mesh.create_box(comm, [0 * corner, corner], cells, mesh.CellType.hexahedron)
        elements = ("P", 1, (size,)), ("P", 1), ("DG", 0)
        self.V, self.P, D = V, P, D = [fem.functionspace(domain, own) for own in elements]
        self.y, self.smooth, self.density, self.young = map(fem.Function, (V, P, D, D))
        self.smooth.x.array[:] = self.density.x.array[:] = VOLUME
        self.young.x.array[:], self.load = 1, fem.Constant(domain, -np.eye(size)[1])
        domain.topology.create_connectivity(0, size)
        left, foot = (lambda x: x[0] < 1e-9), (lambda x: x[0] - x[1] > corner[0] - 1e-9)
        self.bcs = []
        for axis, place in enumerate([left] * size if cantilever else [left, foot]):
            dofs = fem.locate_dofs_topological(
                V.sub(axis), 0, mesh.locate_entities(domain, 0, place)
            )
            self.bcs.append(fem.dirichletbc(0.0, dofs, V.sub(axis)))
        x = ufl.SpatialCoordinate(domain)
        tip = [corner[0], 0.5, 0.5][:size] if cantilever else [0, 1]
        self.spread = (
            10 * ufl.conditional((x - ufl.as_vector(tip)) ** 2 < 0.01, 1.0, 0.0) * self.load
        )
        self.least, self.length = least, fem.Constant(domain, 0.02 if size == 2 else 0.6 / cells[1])
        if random == "loads":
            noise = np.random.default_rng(0).standard_normal((samples, size))
            self.ensemble = rocp.Ensemble({self.load: self.load.value + 0.3 * noise})
        else:
            field = rocp.LogNormalField(self.young, 0.09, 0.5, terms=30).monte_carlo(
                samples, seed=1
            )
            rows = [field.sample(k)[self.young] for k in range(samples)]
            self.ensemble = rocp.Ensemble({self.young: rows})

    def energy(self, y, v):
        """The elastic form, for Poisson's ratio 0.3."""
        stress = (0.7 * ufl.sym(grad(y)) + 0.3 * ufl.div(y) * ufl.Identity(len(y))) / 0.91
        return self.young * (self.least + self.smooth**3) * inner(stress, grad(v)) * dx(degree=2)

    def blur(self, smooth, w):
        """The filter's form."""
        return (self.length**2 * inner(grad(smooth), grad(w)) + smooth * w) * dx

    def work(self, v):
        """That of the load."""
        return dot(self.spread, v) * ufl.ds(degree=2)

    def problem(self):
        """Ours."""
        v, w = ufl.TestFunctions(ufl.MixedFunctionSpace(self.V, self.P))
        residual = self.energy(self.y, v) - self.work(v) + self.blur(self.smooth, w)
        return rocp.Problem(
            residual - self.density * w * dx,
            state=[self.y, self.smooth],
            control=self.density,
            bcs=self.bcs,
            ensemble=self.ensemble,
            loss=self.work(self.y),
            beta=0,
            bounds=(0, 1),
            constraints=[rocp.Constraint((self.density - VOLUME) * dx, upper=0)],
        )


def optimality_criteria(beam, steps=100, gamg=False):
    """The mean compliance after some steps. Each matrix is factorised once, on a kept analysis."""
    V, P, D, y = beam.V, beam.P, beam.density.function_space, beam.y
    u, v, w = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.TestFunction(P)
    forms = beam.blur(ufl.TrialFunction(P), w), ufl.TrialFunction(D) * w * dx
    blur, spread = (fem_petsc.assemble_matrix(fem.form(own)) for own in forms)
    blur.assemble(), spread.assemble()
    stiffness, work = fem.form(beam.energy(u, v)), fem.form(beam.work(v))
    slope = fem.form(ufl.derivative(beam.energy(y, y), beam.smooth))
    matrix = fem_petsc.create_matrix(stiffness)
    (target,), count = beam.ensemble.targets, len(beam.ensemble)
    rows = [beam.ensemble.sample(k)[target] for k in range(count)]
    solve, smooth = (_solver(own, gamg, space) for own, space in ((matrix, V), (blur, P)))
    (rho, rhs), loads = spread.createVecs(), []
    for row in rows if target is beam.load else rows[:1]:
        beam.load.value = row if target is beam.load else beam.load.value
        loads.append(load := fem_petsc.assemble_vector(work))
        load.ghostUpdate(PETSc.InsertMode.ADD, PETSc.ScatterMode.REVERSE)
        fem_petsc.set_bc(load, beam.bcs)
    rho.set(VOLUME)
    gradient, comm, states = (
        rho.duplicate(),
        V.mesh.comm,
        [own.copy() for own in loads * count][:count],
    )
    for _ in range(steps + 1):
        spread.mult(rho, rhs)
        smooth(rhs, beam.smooth.x.petsc_vec)
        beam.smooth.x.scatter_forward()
        compliance, falls = 0.0, fem_petsc.create_vector(P)
        for k, (row, state) in enumerate(zip(rows, states)):
            if target is beam.young or not k:
                beam.young.x.array[:] = row if target is beam.young else 1
                matrix.zeroEntries()
                fem_petsc.assemble_matrix(matrix, stiffness, bcs=beam.bcs).assemble()
            solve(load := loads[k % len(loads)], state)
            state.copy(y.x.petsc_vec), y.x.scatter_forward()
            compliance += load.dot(state) / count
            fem_petsc.assemble_vector(falls, slope)
        falls.ghostUpdate(PETSc.InsertMode.ADD, PETSc.ScatterMode.REVERSE)
        smooth(falls, rhs)
        spread.multTranspose(rhs, gradient)
        wanted, old = rho.array * np.sqrt(np.maximum(gradient.array, 0)), rho.array.copy()
        low, high = 1e-12, 1e12
        while high > 1.0001 * low:
            new = np.clip(
                wanted / (middle := np.sqrt(low * high)), *np.clip([old - 0.2, old + 0.2], 0, 1)
            )
            low, high = (
                (middle, high) if comm.allreduce((new - VOLUME).sum()) > 0 else (low, middle)
            )
        rho.array[:] = new
    beam.smooth.x.array[:], y.x.array[:] = VOLUME, 0
    return compliance


def _solver(matrix, gamg, space):
    if not gamg:
        pc = PETSc.PC().create(matrix.comm)
        pc.setOperators(matrix), pc.setType("cholesky"), pc.setFactorOrdering("nd")
        return pc.apply
    ksp = PETSc.KSP().create(matrix.comm)
    ksp.setOperators(matrix), ksp.setType("cg"), ksp.setTolerances(rtol=1e-8)
    ksp.setInitialGuessNonzero(True), ksp.getPC().setType("gamg")
    if space.dofmap.bs == 3:
        points = space.tabulate_dof_coordinates()[: space.dofmap.index_map.size_local]
        nodes = PETSc.Vec().createWithArray(points.copy().ravel(), bsize=3, comm=matrix.comm)
        matrix.setNearNullSpace(PETSc.NullSpace().createRigidBody(nodes))
    return ksp.solve


def _race(beam, **options):
    """Our whole solve, and a way to the steps and seconds until it is within 2% of a compliance."""
    seen, began = [], time.perf_counter()

    def note(now):
        seen.append((now.objective, now.violation, now.iteration, time.perf_counter() - began))

    def until(goal):
        near = (own[2:] for own in seen if own[0] <= 1.02 * goal and own[1] < 1e-3)
        return next(near, (np.nan, np.nan))

    return *timed(rocp.solve, beam.problem(), rtol=1e-2, callback=note, **options), until


def beams(full):
    """Solves to rtol = 1e-2 with 32 samples, beside 100 steps of optimality criteria."""
    cases = (
        [((126, 42), False), ((104, 52), True), ((252, 84), False)] if full else [((60, 20), False)]
    )
    for random in ("loads", "fields"):
        for cells, cantilever in cases:
            beam = Beam(cells, random, cantilever=cantilever)
            # Each step costs the same, so with fields a tenth of them is timed on the largest mesh.
            steps = 10 if random == "fields" and np.prod(cells) > 10**4 else 100
            rocp.evaluate(beam.problem(), beam.density)  # to compile
            theirs, goal = timed(optimality_criteria, beam, steps)
            seconds, solution, until = _race(beam, threads=1)
            near, when = until(goal if steps == 100 else solution.objective)
            yield {
                "beam": ("cantilever" if cantilever else "MBB") + " {} x {}".format(*cells),
                "random": random,
                "steps": solution.iterations,
                "seconds": seconds,
                "of theirs": seconds / (theirs * 100 / steps),
                "compliance over theirs": solution.objective / goal if steps == 100 else "",
                "steps to within 2%": near,
                "of their time": when / (theirs * 100 / steps),
            }


def cantilever(full):
    """3-D designs with 8 samples and a contrast of 1e6, on 2 ranks, beside some steps with GAMG."""
    for random, steps in (("loads", 20), ("fields", 5)):
        yield launch([__file__, random, steps, 38 if full else 12], ranks=2)


def shapes(full):
    """The stiffest section from an ellipse, and the ball from an ellipsoid."""
    for dimension, cells in [(2, 24), (3, 6 if full else 4)]:
        problem = design_cases.section(MPI.COMM_SELF, cells, beta=0, dimension=dimension)
        seconds, solution = timed(rocp.solve, problem, rtol=1e-4, threads=1)
        exact = design_cases.DISC * (1 if dimension == 2 else 32 / 45)
        row = {"dimension": dimension, "cells": cells, "steps": solution.iterations}
        yield row | {"short of the theorem": 1 - solution.objective / exact, "seconds": seconds}


def _solid(random, steps, across):
    comm = MPI.COMM_WORLD
    beam = Beam([2 * across, across, across], random, 8, True, comm=comm)
    seconds, solution, until = _race(beam, backend="multigrid", max_memory="4G")
    peak = comm.allreduce(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss) * 1024 / 1e9
    row = {"random": random, "steps": solution.iterations, "seconds": seconds, "GB": peak}
    theirs, goal = timed(optimality_criteria, beam, steps, True)
    row |= {"their steps": steps, "their seconds": theirs, "seconds to within 2%": until(goal)[1]}
    if comm.rank == 0:
        print(json.dumps(row | {"compliance over theirs": solution.objective / goal}))


if __name__ == "__main__":
    _solid(sys.argv[1], *map(int, sys.argv[2:]))
