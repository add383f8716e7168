"""The data of a finished solve: all that is saved, loaded and plotted."""

from dataclasses import dataclass
from typing import Any

from mpi4py import MPI

from dolfinx import fem

from .parallel import Array


@dataclass(eq=False, repr=False, kw_only=True)
class Result:
    """What a solve found.

    Attributes:
        control: The optimal control.
        state_mean: The weighted mean of the states, dof by dof.
        state_std: The weighted standard deviation of their values at points. Where the
            dofs are no such values, it lies in a discontinuous Lagrange space.
        objective: The value of the whole objective.
        losses: The loss of each sample.
        weights: The weight of each sample; they sum to one.
        history: The error measure at the start and after each iteration.
        iterations: Krylov iterations, or Newton steps with bounds, sparsity or a risk measure.
        pde_solves: Solves with a sample's operator, over all samples, set-up included.
        method: The method that ran.
        backend: The back end that ran.
        timings: Wall-clock seconds: ``setup``, ``solve`` and ``total``.
        parameters: What produced it, as JSON values: beta, gamma, rtol, the ensemble's rule and
            seed, and so on.
        versions: The versions of the libraries that produced it.
        duality_gap: For CVaR, a bound on the objective's distance from the optimum; else None.
        comm: The ranks that hold this result: one or more copies of the mesh.
    """

    control: fem.Function
    state_mean: fem.Function
    state_std: fem.Function
    objective: float
    losses: Array
    weights: Array
    history: list[float]
    iterations: int
    pde_solves: int
    method: str
    backend: str
    timings: dict[str, float]
    parameters: dict[str, Any]
    versions: dict[str, str]
    duality_gap: float | None
    comm: MPI.Intracomm
