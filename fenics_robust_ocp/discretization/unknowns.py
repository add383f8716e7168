"""Which dofs of a function space are unknowns."""

from collections.abc import Iterable

from mpi4py import MPI

import numpy as np
from dolfinx import fem

from ..linalg.sparse import everywhere
from ..runtime.parallel import Array
from ..spaces.dofs import owned_dofs


def constrained(space: fem.FunctionSpace, bcs: Iterable[fem.DirichletBC]) -> Array:
    """Whether the conditions fix each owned dof."""
    fixed = np.zeros(owned_dofs(space), bool)
    for bc in bcs:
        dofs, owned = bc.dof_indices()
        fixed[dofs[:owned]] = True
    return fixed


def dirichlet_values(function: fem.Function, bcs: Iterable[fem.DirichletBC]) -> Array:
    """Set a borrowed Function to its Dirichlet values, zero elsewhere; return the owned ones."""
    function.x.array[:] = 0
    for bc in bcs:
        bc.set(function.x.array)
    function.x.scatter_forward()
    return function.x.array[: owned_dofs(function.function_space)].copy()


class Unknowns:
    """A subset of the dofs, numbered rank after rank.

    Args:
        space: The function space.
        free: Whether each owned dof is an unknown.
        comm: The ranks that share the mesh.
        fixed: The values of the owned dofs that are not unknowns, and zero at the others.

    Attributes:
        dofs: The local dof of each unknown on this rank.
        size: How many those are.
        total: The number of unknowns on all ranks.
        numbers: For each global dof its global unknown, or -1.
    """

    def __init__(
        self, space: fem.FunctionSpace, free: Array, comm: MPI.Intracomm, fixed: Array
    ) -> None:
        self.space, self.comm, self.fixed = space, comm, fixed
        self.dofs = np.flatnonzero(free)
        self.size = len(self.dofs)
        all_free = everywhere(comm, free)
        self.total = int(all_free.sum())
        self.numbers = np.where(all_free, np.cumsum(all_free, dtype=np.int32) - 1, -1)

    def fill(self, function: fem.Function, values: Array, homogeneous: bool = False) -> None:
        """Set a Function to the unknowns' values and the fixed ones, or zero in their place."""
        function.x.array[: len(self.fixed)] = 0 if homogeneous else self.fixed
        function.x.array[self.dofs] = values
        function.x.scatter_forward()

    def function(self, values: Array, name: str, homogeneous: bool = False) -> fem.Function:
        """A new Function, filled as by `fill`."""
        function = fem.Function(self.space, name=name)
        self.fill(function, values, homogeneous)
        return function
