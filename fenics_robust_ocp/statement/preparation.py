"""Check one of the user's forms, and rewrite it so that it can be differentiated faithfully."""

from dataclasses import dataclass
from typing import Any

from mpi4py import MPI

import ufl
from dolfinx import fem
from ufl.algorithms import expand_derivatives

from ..errors import ProblemError
from ..runtime.progress import warn
from ..spaces.views import as_part_of, sharing
from ..uncertainty.ensemble import name_of
from . import forms
from .quadrature import with_fixed_rules


@dataclass(frozen=True)
class Preparation:
    """Turns a form into an equal one, in the state and the control themselves, with fixed rules.

    Attributes:
        state: The state.
        control: The control.
        given_control: What the user's forms hold in its place; it may be a Constant.
        comm: The ranks that share a warning.
    """

    state: fem.Function
    control: fem.Function
    given_control: fem.Function | fem.Constant
    comm: MPI.Intracomm

    def __call__(self, name: str, form: Any, arguments: int) -> ufl.Form:
        """Prepare a form that must have so many test functions; ``name`` is for messages."""
        _require_arguments(name, form, arguments)
        _require_mesh(name, form, self.state.function_space.mesh)
        form = _with_shared_tags(name, form)
        try:
            form, faulty = with_fixed_rules(form, [self.state, self.control])
            amplitudes = dict.fromkeys(sharing(form.constants(), self.given_control), self.control)
            form = forms.with_sides(_replaced(forms.with_plain_squares(form), amplitudes))
        except (ValueError, RuntimeError, KeyError) as error:
            raise ProblemError(
                f"DOLFINx cannot compile the {name}: {error} Check its measures. On dS, a test "
                'function or a discontinuous one needs a side, as in v("+"), avg(v) or jump(v).'
            ) from error
        if faulty:
            message = (
                "The %s has a quadrature rule of one point beside another rule in the same region. "
                "Each integral is taken by its own rule here, but fem.form may mix them up, so "
                "your own assembly may differ. Use degree 2 or more to avoid that."
            )
            warn(message, name, comm=self.comm)
        return _replaced(form, self._own_symbols(name, form))

    def _own_symbols(self, name: str, form: ufl.Form) -> dict[Any, Any]:
        """The state's test function, the state and the control, for what stands for them."""
        symbols, space = {}, self.state.function_space
        for test in form.arguments():
            if test.ufl_element() != space.ufl_element():
                raise ProblemError("The residual's TestFunction must come from the state's space.")
            if test.ufl_function_space() is not space:  # it may number its dofs in another way
                symbols[test] = ufl.TestFunction(space)
        for role, whole in (("state", self.state), ("control", self.control)):
            for view in sharing(form.coefficients(), whole):
                if view is not whole:
                    symbols[view] = as_part_of(whole, view)
                    if symbols[view] is None:
                        raise ProblemError(
                            f"The {name_of(view)} in the {name} shares its values with the {role}, "
                            f"but lies in another space. Write that term with the {role} itself."
                        )
        return symbols


def _replaced(form: ufl.Form, symbols: dict[Any, Any]) -> ufl.Form:
    return ufl.replace(expand_derivatives(form), symbols) if symbols else form


def _require_arguments(name: str, form: Any, arguments: int) -> None:
    if not isinstance(form, ufl.Form):
        raise ProblemError(
            f"The {name} must be a UFL form, integrated with dx or ds; got a {type(form).__name__}."
        )
    try:
        found = len(form.arguments())
    except ValueError:  # test functions of two spaces
        found = -1
    if found != arguments:
        wanted = "one TestFunction" if arguments else "no TestFunction"
        raise ProblemError(
            f"The {name} must hold {wanted} and no TrialFunction. Write it with the "
            "fem.Functions that you pass as state and control."
        )


def _require_mesh(name: str, form: ufl.Form, mesh: Any) -> None:
    if any(domain is not mesh.ufl_domain() for domain in forms.meshes_of(form)):
        raise ProblemError(
            f"The {name} uses Functions or measures on different meshes. Put all on the "
            "state's mesh; for a part of it, use a tagged measure such as dx(1)."
        )
    split = mesh.comm.size > 1 and form.integrals_by_type("interior_facet")
    cells = mesh.topology.index_map(mesh.topology.dim)
    if split and not cells.num_ghosts and mesh.geometry.index_map().num_ghosts:
        raise ProblemError(
            f"The {name} has dS integrals, but the split mesh has no ghost cells. Create or read "
            "it with GhostMode.shared_facet."
        )


def _with_shared_tags(name: str, form: ufl.Form) -> ufl.Form:
    """Give all the integrals of a kind the same tags, as DOLFINx needs in each derived form."""
    terms = []
    for term in form.integrals():
        kind = term.integral_type()
        given = (other.subdomain_data() for other in form.integrals_by_type(kind))
        tags = list({id(data): data for data in given if data is not None}.values())
        if len(tags) > 1 or (not tags and term.subdomain_id() != "everywhere"):
            raise ProblemError(
                f"The {name} has tagged {kind.replace('_', ' ')} integrals with {len(tags)} sets "
                "of tags. Take them all from one ufl.Measure with subdomain_data."
            )
        terms.append(term.reconstruct(subdomain_data=tags[0]) if tags else term)
    return ufl.Form(terms)
