"""What a solve returns, and what `load` brings back."""

import operator
import os
from collections.abc import Callable
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any

from mpi4py import MPI

from dolfinx import fem

from . import plot as pictures
from .errors import ProblemError
from .io import storage
from .parallel import together
from .result import Result


@dataclass(eq=False, repr=False, kw_only=True)
class Solution(Result):
    """An optimal control and its statistics. The attributes are those of `Result`.

    It does not hold the factors, so it is cheap to keep.
    """

    _sample: Callable[[int, bool], fem.Function] | None = None

    def state(self, index: int) -> fem.Function:
        """The state of one sample, solved anew. Collective over the mesh's ranks."""
        return self._solve_sample(index, False)

    def adjoint(self, index: int) -> fem.Function:
        """The adjoint p_i of one sample, solved anew. Collective over the mesh's ranks.

        The Lagrangian is ``objective + sum_i w_i residual_i(y_i, u; p_i)``.
        """
        return self._solve_sample(index, True)

    def _solve_sample(self, index: int, adjoint: bool) -> fem.Function:
        if self._sample is None:
            raise ProblemError(
                "A saved solution holds no single states. Solve the problem again with "
                "initial=solution.control, which takes an iteration at most."
            )
        count = len(self.losses)
        if not -count <= operator.index(index) < count:
            raise IndexError(f"There is no sample {index}: the ensemble has {count}.")
        return self._sample(index % count, adjoint)

    def save(self, folder: str | os.PathLike[str], *, picture: bool = False) -> None:
        """Write a folder for `load` and ParaView, with solution.png if asked. Collective."""
        storage.save_result(self, folder, pictures.picture_of(self) if picture else None)

    def plot(self, path: str | os.PathLike[str] | None = None) -> Any:
        """Draw the solution, and write the picture if a path is given. Collective.

        Returns:
            A Matplotlib figure on rank 0, and None on the others.
        """
        figure = pictures.draw(self)
        with together(self.comm):
            if figure is not None and path is not None:
                pictures.write(figure, Path(path))
        return figure

    def __repr__(self) -> str:
        return f"<Solution: objective {self.objective:.9g} after {self.iterations} iterations>"

    def __str__(self) -> str:
        seconds = self.timings
        rows = {
            "objective": f"{self.objective:.12g}",
            "loss": f"mean {self.weights @ self.losses:.6g}, worst {self.losses.max():.6g}",
            "samples": f"{len(self.losses):,}, each of {self.parameters['state_dofs']:,} unknowns",
            "method": f"{self.method}, on the {self.backend} back end",
            "iterations": f"{self.iterations}, to an error measure of {self.history[-1]:.1e}",
            "PDE solves": f"{self.pde_solves:,}",
            "seconds": f"{seconds['total']:.2f}, of which {seconds['setup']:.2f} for set-up",
        }
        if self.duality_gap is not None:
            rows["duality gap"] = f"{self.duality_gap:.1e}"
        return "\n".join(f"{name:<12} {text}" for name, text in rows.items())


def load(folder: str | os.PathLike[str], comm: MPI.Intracomm | None = None) -> Solution:
    """Open a saved solution, with a whole mesh on every rank, or with one split over ``comm``."""
    result = storage.load_result(folder, comm)
    return Solution(**{field.name: getattr(result, field.name) for field in fields(Result)})
