"""Finite elements as JSON values, and back."""

import math
from typing import Any

import basix
import basix.ufl
import numpy as np

from ..runtime.parallel import Array

Element = Any  # Basix keeps the base class of its UFL elements private.

_HIGHEST_DEGREE = {0: 0, 1: 200, 2: 50, 3: 20}  # by the cell's dimension
_MOST_COMPONENTS = 1_000_000


def scalar_part(element: Element) -> Element:
    """The element that a vector or tensor element repeats; otherwise the element itself."""
    return element.sub_elements[0] if element.sub_elements and not element.is_mixed else element


def describe_element(element: Element) -> dict[str, Any]:
    """All that `build_element` needs to make an equal element."""
    if element.is_mixed:
        return {"kind": "mixed", "parts": [describe_element(e) for e in element.sub_elements]}
    if element.sub_elements:
        return {
            "kind": "blocked",
            "part": describe_element(scalar_part(element)),
            "shape": [int(n) for n in element.block_shape],
            "symmetric": element.is_symmetric,
        }
    cell = element.cell_type.name
    if element.is_real:
        return {"kind": "real", "cell": cell}
    if element.is_quadrature:
        points, weights = element.custom_quadrature()
        return {
            "kind": "quadrature",
            "cell": cell,
            "degree": int(element.degree),
            "points": _describe_array(points),
            "weights": _describe_array(weights),
        }
    if element.is_custom_element:
        return _describe_custom(element.basix_element)
    return {
        "kind": "standard",
        "cell": cell,
        "family": element.element_family.name,
        "degree": element.degree,
        "lagrange_variant": element.lagrange_variant.name,
        "dpc_variant": element.dpc_variant.name,
        "discontinuous": element.discontinuous,
        "dof_ordering": [int(dof) for dof in element.basix_element.dof_ordering],
    }


def build_element(description: dict[str, Any], dtype: Any) -> Element:
    """The element that `describe_element` described, for a mesh with coordinates of ``dtype``."""
    kind = description["kind"]
    _check_size(description)
    if kind == "mixed":
        return basix.ufl.mixed_element([build_element(e, dtype) for e in description["parts"]])
    if kind == "blocked":
        return basix.ufl.blocked_element(
            build_element(description["part"], dtype),
            tuple(description["shape"]),
            symmetry=description["symmetric"] or None,
        )
    cell = basix.CellType[description["cell"]]
    if kind == "real":
        return basix.ufl.real_element(cell, dtype=dtype)
    if kind == "quadrature":
        return basix.ufl.quadrature_element(
            cell,
            degree=description["degree"],
            points=_build_array(description["points"], dtype),
            weights=_build_array(description["weights"], dtype),
            dtype=dtype,
        )
    if kind == "custom":
        return _build_custom(description, dtype)
    # `basix.ufl.element` would replace a variant that is unset by its own default.
    return basix.ufl.wrap_element(
        basix.create_element(
            basix.ElementFamily[description["family"]],
            cell,
            description["degree"],
            basix.LagrangeVariant[description["lagrange_variant"]],
            basix.DPCVariant[description["dpc_variant"]],
            description["discontinuous"],
            dof_ordering=description["dof_ordering"],
            dtype=dtype,
        )
    )


def _check_size(description: dict[str, Any]) -> None:
    """Basix would try to make any element, for hours or until the memory is full."""
    if math.prod(map(int, description.get("shape", ()))) > _MOST_COMPONENTS:
        raise ValueError(f"an element has over {_MOST_COMPONENTS:,} components")
    if description["kind"] in ("standard", "custom"):
        highest = _HIGHEST_DEGREE[len(basix.topology(basix.CellType[description["cell"]])) - 1]
        if (
            max(description.get(key, 0) for key in ("degree", "superdegree", "derivatives"))
            > highest
        ):
            raise ValueError(f"an element's degree is over {highest}")


def _describe_custom(element: Any) -> dict[str, Any]:
    return {
        "kind": "custom",
        "cell": element.cell_type.name,
        "shape": [int(n) for n in element.value_shape],
        "span": _describe_array(element.wcoeffs),
        "points": [[_describe_array(x) for x in entities] for entities in element.x],
        "functionals": [[_describe_array(m) for m in entities] for entities in element.M],
        "derivatives": element.interpolation_nderivs,
        "map": element.map_type.name,
        "sobolev_space": element.sobolev_space.name,
        "discontinuous": element.discontinuous,
        "subdegree": element.embedded_subdegree,
        "superdegree": element.embedded_superdegree,
        "polyset": element.polyset_type.name,
    }


def _build_custom(description: dict[str, Any], dtype: Any) -> Element:
    return basix.ufl.custom_element(
        basix.CellType[description["cell"]],
        description["shape"],
        _build_array(description["span"], dtype),
        [[_build_array(x, dtype) for x in entities] for entities in description["points"]],
        [[_build_array(m, dtype) for m in entities] for entities in description["functionals"]],
        description["derivatives"],
        basix.MapType[description["map"]],
        basix.SobolevSpace[description["sobolev_space"]],
        description["discontinuous"],
        description["subdegree"],
        description["superdegree"],
        basix.PolysetType[description["polyset"]],
        dtype=dtype,
    )


def _describe_array(array: Array) -> dict[str, Any]:
    # Nested lists would lose the shape of an empty array.
    return {"shape": list(array.shape), "entries": array.ravel().tolist()}


def _build_array(description: dict[str, Any], dtype: Any) -> Array:
    return np.array(description["entries"], dtype=dtype).reshape(description["shape"])
