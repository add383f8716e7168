"""Share out the cells of a mesh among the ranks."""

from typing import Any

import numpy as np
from dolfinx import graph, mesh


def cell_partitioner(cells_at_a_facet: int | None) -> Any:
    """DOLFINx's partitioner, also for cells without any neighbour, which ParMETIS refuses."""

    def partition(comm: Any, parts: int, neighbours: Any, ghosting: bool) -> Any:
        if comm.allreduce(neighbours.array.size):
            return graph.partitioner()(comm, parts, neighbours, ghosting)
        owners = np.arange(neighbours.num_nodes, dtype=np.int32) % parts
        return graph.adjacencylist(owners[:, None])._cpp_object

    return mesh.create_cell_partitioner(partition, mesh.GhostMode.shared_facet, cells_at_a_facet)
