"""The second derivatives of a functional, or of the residual against a multiplier."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import combinations_with_replacement

import numpy as np
import ufl
from dolfinx import fem

from ..runtime.parallel import Array
from ..statement import forms
from ..statement.time_steps import STATE, Variable
from .assembly import Assembler
from .scenarios import Scenarios
from .snapshot import Inputs
from .terms import Term, assembled, matrix_term

# The matrices that are not zero, by the variables of their rows and columns; one of each pair.
type Blocks = dict[tuple[Variable, Variable], Term]

_NAME = "second derivatives"


def of_functional(scenarios: Scenarios, key: object, form: ufl.Form, constant: bool) -> Blocks:
    """Those of a functional, but for the one in the state if that is ``constant``. Collective."""
    return {
        pair: matrix_term(scenarios, _NAME, (key, pair), terms[0], assembler)
        for pair, (terms, assembler) in _assemblers(scenarios, [form], constant).items()
    }


class OfEquation:
    """Those of ``residual(multiplier)``. Collective.

    Attributes:
        blocks: They, for inputs that come from `tested`.
    """

    def __init__(self, scenarios: Scenarios, sign: float) -> None:
        problem, self._unknowns = scenarios.problem, scenarios.states.unknowns
        self._multipliers = [fem.Function(state.function_space) for state in problem._states]
        self._signs, tested = -sign * ~scenarios.states.prescribed, []
        for block in forms.blocks_of(problem.residual):
            (test,) = block.arguments()
            tested.append(ufl.replace(block, {test: self._multipliers[test.part() or 0]}))
        noise = np.random.default_rng(0).standard_normal((2, self._unknowns.size))
        self.blocks: Blocks = {}
        for pair, (_, assembler) in _assemblers(scenarios, tested, False).items():
            scenarios.in_lanes(_NAME, assembler, self.tested(scenarios.typical(), noise))
            term, every = assembled(scenarios, _NAME, pair, assembler), np.arange(problem._steps)
            self.blocks[pair] = replace(
                term, shared=False, varies=True, runs=every, family=assembler.family()
            )

    def tested(self, inputs: Inputs, adjoints: Array) -> Inputs:
        """Some inputs, with the multipliers that belong to each sample's row of adjoints."""
        multipliers = self._unknowns.expand(self._signs * adjoints, homogeneous=True)
        return inputs.having(self._multipliers, multipliers)


def _assemblers(
    scenarios: Scenarios, functionals: Sequence[ufl.Form], skip_state: bool
) -> dict[tuple[Variable, Variable], tuple[list[ufl.Form], Assembler]]:
    variables, found = scenarios.problem._variables, {}
    firsts = {v: [forms.derivative(f, own) for f in functionals] for v, own in variables.items()}
    for pair in combinations_with_replacement(variables, 2):
        if skip_state and pair == (STATE, STATE):
            continue
        terms = [forms.derivative(first, variables[pair[1]]) for first in firsts[pair[0]]]
        if not all(term.empty() for term in terms):
            axes = list(map(scenarios.unknowns, pair))
            found[pair] = terms, Assembler(terms, axes, scenarios.inputs)
    return found
