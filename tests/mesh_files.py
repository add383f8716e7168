"""Small Gmsh files: some that list shuffled nodes and cells, and some that Gmsh itself writes."""

import itertools
import struct
from dataclasses import dataclass

import numpy as np
from dolfinx import mesh as dmesh

FORMATS = ["2.2 ASCII", "2.2 binary", "4.1 ASCII", "4.1 binary"]


@dataclass
class Listing:
    """A mesh in file order. ``elements`` holds (Gmsh's type, physical group, places of nodes)."""

    points: np.ndarray
    tags: np.ndarray
    elements: list

    @property
    def centroids(self):
        cells = [nodes[:3] for kind, _, nodes in self.elements if kind in (2, 9)]
        return self.points[cells].mean(axis=1)


def shuffled_square(n=4, order=1, seed=0):
    """Triangles on the unit square, in groups "west" (1) and "east" (2), with the side "inlet" (7).

    Node tags have gaps and no order, groups interleave, and some nodes are unused: the first, the
    last and one more.
    """
    rng = np.random.default_rng(seed)
    side = order * n + 1
    lattice = list(itertools.product(range(side), repeat=2))
    keys = [lattice[i] for i in rng.permutation(len(lattice))]
    keys = [(-1, -1), *keys[:5], (-2, -2), *keys[5:], (-3, -3)]
    place = {key: i for i, key in enumerate(keys)}

    def nodes(*corners):
        ends = order * np.array(corners)
        middles = (ends + np.roll(ends, -1, axis=0))[: 1 if len(ends) == 2 else 3] // 2
        return [place[tuple(point)] for point in (ends if order == 1 else [*ends, *middles])]

    line, triangle = (1, 2) if order == 1 else (8, 9)
    elements = [(line, 7, nodes((0, j), (0, j + 1))) for j in range(n)]
    for i, j in itertools.product(range(n), repeat=2):
        for third in [(i + 1, j), (i, j + 1)]:
            elements.append((triangle, 1 + (2 * i >= n), nodes((i, j), third, (i + 1, j + 1))))
    points = np.array([(x, y, 0) for x, y in keys]) / (side - 1)
    tags = 3 * rng.permutation(len(keys)) + 5
    return Listing(points, tags, [elements[i] for i in rng.permutation(len(elements))])


def msh_bytes(listing, form="4.1 ASCII"):
    version, binary = form[:3], form.endswith("binary")

    def row(codes, *values):
        if binary:
            return struct.pack(f"<{codes}", *values)
        return " ".join(map(str, values)).encode() + b"\n"

    def section(name, *rows):
        return b"$%s\n%s%s$End%s\n" % (name, b"".join(rows), b"\n" * binary, name)

    text = section(b"MeshFormat", f"{version} {binary:d} 8\n".encode(), row("i", 1) * binary)
    text += b'$PhysicalNames\n3\n1 7 "inlet"\n2 1 "west"\n2 2 "east"\n$EndPhysicalNames\n'
    nodes = list(zip(listing.tags.tolist(), listing.points.tolist()))
    count = len(listing.elements)
    # The elements' own tags run backwards, so that sorting by them would be noticed.
    elements = [
        (count - i, kind, group, listing.tags[places].tolist())
        for i, (kind, group, places) in enumerate(listing.elements)
    ]
    if version == "2.2":
        text += section(b"Nodes", b"%d\n" % len(nodes), *(row("i3d", t, *x) for t, x in nodes))
        rows = [
            row(
                f"{6 + len(tags)}i", *((kind, 1, 2, own) if binary else (own, kind, 2)), g, g, *tags
            )
            for own, kind, g, tags in elements
        ]
        return text + section(b"Elements", b"%d\n" % count, *rows)

    entities = [row("i6dQiQ", group, 0, 0, 0, 1, 1, 0, 1, group, 0) for group in (7, 1, 2)]
    text += section(b"Entities", row("4Q", 0, 1, 2, 0), *entities)
    rows = [row("4Q", 2, len(nodes), min(nodes)[0], max(nodes)[0])]
    for entity, block in [(2, nodes[:4]), (1, nodes[4:])]:
        rows += [row("3iQ", 2, entity, 0, len(block))]
        rows += [row("Q", tag) for tag, _ in block] + [row("3d", *x) for _, x in block]
    text += section(b"Nodes", *rows)
    blocks = [(key, list(run)) for key, run in itertools.groupby(elements, lambda e: e[1:3])]
    rows = [row("4Q", len(blocks), count, 1, count)]
    for (kind, group), block in blocks:
        rows += [row("3iQ", 1 if group == 7 else 2, group, kind, len(block))]
        rows += [row(f"{1 + len(tags)}Q", own, *tags) for own, _, _, tags in block]
    return text + section(b"Elements", *rows)


def mesh_unit_box(gmsh, dim, order=1, recombine=False):
    """A box in the group "body", with its boundary in "all" and the side x = 0 also in "inlet"."""
    model, shape = gmsh.model, [(0, gmsh.model.geo.addPoint(0, 0, 0))]
    for direction in np.eye(3)[:dim]:
        shape = model.geo.extrude(shape, *direction, numElements=[2], recombine=recombine)[1:2]
    model.geo.synchronize()
    model.addPhysicalGroup(dim, [shape[0][1]], 1, "body")
    inlet = model.getEntitiesInBoundingBox(-0.1, -1, -1, 0.1, 2, 2, dim - 1)
    model.addPhysicalGroup(dim - 1, [tag for _, tag in model.getEntities(dim - 1)], 2, "all")
    model.addPhysicalGroup(dim - 1, [inlet[0][1]], 3, "inlet")
    model.mesh.generate(dim)
    model.mesh.setOrder(order)


def save(gmsh, path, form):
    gmsh.option.setNumber("Mesh.MshFileVersion", float(form[:3]))
    gmsh.option.setNumber("Mesh.Binary", form.endswith("binary"))
    gmsh.write(str(path))
    return path


def assert_is_unit_box(data, dim, named=True):
    mesh = data.mesh
    assert (mesh.topology.dim, mesh.geometry.dim) == (dim, dim)
    if named:
        assert (data.cell_names, data.facet_names) == ({"body": 1}, {"all": 2, "inlet": 3})
    assert len(data.cell_tags.find(1)) == mesh.topology.index_map(dim).size_local
    facets = data.facet_tags
    np.testing.assert_array_equal(facets.indices, dmesh.exterior_facet_indices(mesh.topology))
    on_inlet = np.isclose(dmesh.compute_midpoints(mesh, dim - 1, facets.indices)[:, 0], 0)
    np.testing.assert_array_equal(facets.values, 2 + on_inlet)
    # The cells are affine, so each node's place within its cell predicts its coordinates.
    reference = mesh.ufl_domain().ufl_coordinate_element().basix_element.points
    affine = np.column_stack([np.ones(len(reference)), reference])
    nodes = mesh.geometry.x[mesh.geometry.dofmaps[0]]
    np.testing.assert_allclose(affine @ np.linalg.pinv(affine) @ nodes, nodes, atol=1e-8)
