"""Finite elements as JSON values, and back."""

import enum
import math
from typing import Any

import basix
import basix.ufl
import numpy as np

Element = Any  # Basix keeps the base class of its UFL elements private.

_HIGHEST_DEGREE = {0: 0, 1: 200, 2: 50, 3: 20}  # by the cell's dimension
_MOST_COMPONENTS = 1_000_000
# The arguments of Basix's constructors, in order: each stored key, and the attribute that holds it.
_STANDARD = {
    "family": "family",
    "cell": "cell_type",
    **{key: key for key in ("degree", "lagrange_variant", "dpc_variant", "discontinuous")},
    "dof_ordering": "dof_ordering",
}
_CUSTOM = {
    "cell": "cell_type",
    "shape": "value_shape",
    "span": "wcoeffs",
    "points": "x",
    "functionals": "M",
    "derivatives": "interpolation_nderivs",
    "map": "map_type",
    "sobolev_space": "sobolev_space",
    "discontinuous": "discontinuous",
    "subdegree": "embedded_subdegree",
    "superdegree": "embedded_superdegree",
    "polyset": "polyset_type",
}
_ENUMS: dict[str, Any] = {
    "cell": basix.CellType,
    "family": basix.ElementFamily,
    "lagrange_variant": basix.LagrangeVariant,
    "dpc_variant": basix.DPCVariant,
    "map": basix.MapType,
    "sobolev_space": basix.SobolevSpace,
    "polyset": basix.PolysetType,
}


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
        points, weights = _plain(element.custom_quadrature())
        rule = {"degree": int(element.degree), "points": points, "weights": weights}
        return {"kind": "quadrature", "cell": cell, **rule}
    kind, keys = ("custom", _CUSTOM) if element.is_custom_element else ("standard", _STANDARD)
    inner = element.basix_element
    return {"kind": kind} | {key: _plain(getattr(inner, name)) for key, name in keys.items()}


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
    values = {
        key: _ENUMS[key][value] if key in _ENUMS else _with_arrays(value, dtype)
        for key, value in description.items()
    }
    if kind == "real":
        return basix.ufl.real_element(values["cell"], dtype=dtype)
    if kind == "quadrature":
        rule = {key: values[key] for key in ("cell", "degree", "points", "weights")}
        return basix.ufl.quadrature_element(**rule, dtype=dtype)
    if kind == "custom":
        return basix.ufl.custom_element(*(values[key] for key in _CUSTOM), dtype)
    # `basix.ufl.element` would replace a variant that is unset by its own default.
    return basix.ufl.wrap_element(basix.create_element(*(values[key] for key in _STANDARD), dtype))


def _check_size(description: dict[str, Any]) -> None:
    """Basix would try to make any element, for hours or until the memory is full."""
    if math.prod(map(int, description.get("shape", ()))) > _MOST_COMPONENTS:
        raise ValueError(f"an element has over {_MOST_COMPONENTS:,} components")
    if description["kind"] in ("standard", "custom"):
        highest = _HIGHEST_DEGREE[len(basix.topology(basix.CellType[description["cell"]])) - 1]
        degrees = [description.get(key, 0) for key in ("degree", "superdegree", "derivatives")]
        if max(degrees) > highest:
            raise ValueError(f"an element's degree is over {highest}")


def _plain(value: Any) -> Any:
    if isinstance(value, np.ndarray):  # Nested lists would lose the shape of an empty array.
        return {"shape": list(value.shape), "entries": value.ravel().tolist()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return value.name if isinstance(value, enum.Enum) else value


def _with_arrays(value: Any, dtype: Any) -> Any:
    if isinstance(value, dict):
        return np.array(value["entries"], dtype=dtype).reshape(value["shape"])
    return [_with_arrays(item, dtype) for item in value] if isinstance(value, list) else value
