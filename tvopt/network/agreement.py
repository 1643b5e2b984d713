"""The exact solution of all agents' problems together, with the multipliers of their agreement."""

from dataclasses import replace

import numpy as np

from tvopt.functions import ZERO
from tvopt.model.affine import ONE, Affine
from tvopt.model.terms import Term, Terms
from tvopt.model.values import Values
from tvopt.network.layout import Layout
from tvopt.packing import Array
from tvopt.solver.solve import solve_exactly


def solve_with_agreement(x: Array, multipliers: Array, layout: Layout, parameters: Array) -> None:
    """Writes the centralized unknowns, and at each port the multiplier of x_first = x_second."""
    terms = []
    size = len(layout.unknowns)
    for agent in layout.agents:
        model = agent.model
        theta = agent.theta(parameters)
        extra = model.size - model.user_size
        columns = np.r_[agent.copies, size : size + extra]
        size = size + extra
        own = model.terms.with_unknowns().unreported().renumbered(columns)
        terms += [_frozen(term, theta) for term in own]

    firsts = np.flatnonzero(layout.sides > 0)
    ends = [Affine.unknowns(layout.port_copies[at]) for at in (firsts, layout.opposite[firsts])]
    terms.append(Term.of(ZERO, ends[0] - ends[1], targets=firsts))
    solved = solve_exactly(Terms(terms), size, Values(layout.central, layout.central.generic))
    copies = solved.x.array[: len(layout.unknowns)]
    duals = solved.duals(len(layout.sides)).array
    x[:] = np.bincount(layout.unknowns, copies) / layout.holders
    multipliers[:] = duals + duals[layout.opposite]


def _frozen(term: Term, theta: Array) -> Term:
    """The term with the agent's parameters as constants."""
    argument, weight, *data = (
        Affine.of(each.shape, each.rows, each.columns, ONE, each.values * theta[each.slots])
        for each in term.arrays
    )
    return replace(term, argument=argument, weight=weight, data=tuple(data))
