"""The initial state as the control, rewritten as a steady control that acts in the first steps."""

import copy
from dataclasses import replace

from dolfinx import fem

from ..spaces.views import sharing
from .problem import Problem
from .time_steps import CONTROL


def with_control_of_its_own(problem: Problem) -> Problem:
    """An equal problem whose control is not ``previous``. Collective.

    Its initial state counts as zero. Wherever a step reads that, as ``previous`` or as an earlier
    state, the new control is added, times a switch that is one in that step alone.
    """
    given = problem._given_control
    if not sharing(problem._previous, given):
        return problem
    other, sums = copy.copy(problem), {}
    other.control, other._switches = fem.Function(given.function_space, name=given.name), []
    other._variables = problem._variables | {CONTROL: (other.control,)}
    block = [own is given for own in problem._previous].index(True)
    for blocks in (own for variable, own in problem._variables.items() if variable.lag):
        other._switches.append(switch := fem.Constant(given.function_space.mesh, 0.0))
        sums[blocks[block]] = blocks[block] + switch * other.control
    other._prepare = replace(problem._prepare, symbols=sums)
    rewritten = other._prepare.substituted
    other.residual, other.loss = rewritten(problem.residual), rewritten(problem.loss)
    other.final_loss = None if problem.final_loss is None else rewritten(problem.final_loss)
    other._constraint_forms = list(map(rewritten, problem._constraint_forms))
    other.cost = replace(problem._prepare, symbols={given: other.control}).substituted(problem.cost)
    return other
