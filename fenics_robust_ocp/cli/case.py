"""From the flags to a problem."""

from argparse import Namespace
from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx import fem, mesh

from .. import models
from ..errors import ProblemError
from ..readers.meshes.reader import read_mesh
from ..readers.samples.reader import FileSamples, read_coefficient, read_weights
from ..runtime import resources
from ..runtime.parallel import together
from ..statement.problem import Problem
from ..statement.risk import CVaR
from ..uncertainty.ensemble import Ensemble
from ..uncertainty.fields import BoundedField
from ..uncertainty.inputs import RandomInput
from .arguments import values_of

_OF_THE_MODEL = ("beta", "gamma", "control_norm", "target", "source", "bounds", "sparsity")
_MARGINS = ("header", "index", "footer")
_VALUES_AT_A_TIME = 2**20
# The least that each rank takes, whatever the solver and --max-memory.
_BYTES_PER_NODE, _BYTES_PER_SAMPLE = 3000, 24


def build_case(flags: Namespace) -> tuple[Problem, Ensemble | None]:
    """The problem, and the fresh samples of ``--validate``. Collective."""
    fresh, memory = None, max(resources.default_memory(MPI.COMM_WORLD), flags.max_memory or 0)
    # Each rank reads the files for itself, and one node may see them where another does not.
    with together(MPI.COMM_WORLD):
        risk = None if flags.cvar is None else CVaR(flags.cvar)
        domain = _read_domain(flags.mesh) if flags.mesh else None
        nodes = (
            (flags.cells + 1) ** 2 if domain is None else domain.topology.index_map(0).size_local
        )
        _require_room(flags, nodes, memory)
        domain = models.unit_square(flags.cells) if domain is None else domain
        if flags.kappa:
            kappa, ensemble = _read_ensemble(flags, domain)
        else:
            kappa = fem.Function(fem.functionspace(domain, ("Lagrange", 1)), name="kappa")
            field = _field(flags, kappa)
            if flags.gauss:
                ensemble = field.gauss(flags.gauss)
            else:
                ensemble = field.monte_carlo(flags.samples, flags.seed)
            if flags.validate:
                fresh = field.monte_carlo(flags.validate, flags.validation_seed)
    given = values_of(flags, *_OF_THE_MODEL)
    return models.diffusion_problem(kappa, ensemble, risk=risk, **given), fresh


def _require_room(flags: Namespace, nodes: int, memory: int) -> None:
    """Refuse now what the system would end, without a word, after minutes of set-up."""
    samples = max(flags.samples or 0, flags.validate or 0)
    needed = nodes * (_BYTES_PER_NODE + 8 * (flags.kl_terms or 0)) + samples * _BYTES_PER_SAMPLE
    if needed > memory:
        raise ProblemError(
            f"This case, with {nodes:,} vertices, takes over {resources.show_bytes(needed)} of "
            f"memory on each rank, and {resources.show_bytes(memory)} can be spared. Use a coarser "
            "mesh, fewer samples or terms, or fewer ranks on each machine."
        )


def _read_domain(path: str) -> Any:
    domain = read_mesh(path).mesh
    if not len(mesh.exterior_facet_indices(domain.topology)):
        raise ProblemError(
            f"{path} is a closed surface or curve. It has no boundary on which to set y = 0, so "
            "the diffusion equation has no unique solution. State the problem with the library."
        )
    return domain


def _field(flags: Namespace, kappa: fem.Function) -> RandomInput:
    if flags.field == "bounded":
        return BoundedField(kappa, flags.sigma2)
    make = models.mesh_lognormal_field if flags.mesh else models.square_lognormal_field
    return make(kappa, flags.sigma2, flags.corr_len_sq, flags.kl_terms)


def _read_ensemble(flags: Namespace, domain: Any) -> tuple[fem.Function, Ensemble]:
    kappa, samples = read_coefficient(
        flags.kappa[0] if len(flags.kappa) == 1 else flags.kappa,
        domain,
        grid=flags.grid and tuple(flags.grid),
        extent=flags.extent and list(zip(flags.extent[::2], flags.extent[1::2])),
        **values_of(flags, "name", "per", "layer", "decimal", *_MARGINS),
    )
    weights = samples.weights
    if flags.weights:
        margins = values_of(flags, *_MARGINS, prefix="weights_")
        weights = read_weights(flags.weights, decimal=flags.decimal, **margins)
        if len(weights) != len(samples):
            raise ProblemError(
                f"{flags.weights}: found {len(weights)} weights for {len(samples)} samples. "
                "Give one each."
            )
    _require_positive(samples)
    return kappa, Ensemble({kappa: samples}, weights)


def _require_positive(samples: FileSamples) -> None:
    """Check this rank's share of the samples."""
    world = MPI.COMM_WORLD
    share = np.array_split(np.arange(len(samples)), world.size)[world.rank]
    step = max(1, _VALUES_AT_A_TIME // samples.shape[1])
    for start in range(0, len(share), step):
        indices = share[start : start + step]
        values = samples[indices]
        if values.min() <= 0:
            row, dof = np.argwhere(values <= 0)[0]
            raise ProblemError(
                f"{samples.locate(indices[row], dof)} is {values[row, dof]:g}, but kappa must be "
                "positive. Give the coefficient itself, not its logarithm, and a small positive "
                "value where nothing flows."
            )
