"""Solves with one way and nothing behind it, so that no fallback can hide its faults."""

from contextlib import contextmanager
from unittest import mock

import tvopt
from tvopt.solver.descent import Descent
from tvopt.solver.ladder import Ladder


@contextmanager
def only(name, behind=False):
    """Ladders that are made meanwhile keep just the way of that name. Yields a list of those.

    With `behind` they keep the others too, for a way that needs help with its first sample.
    """
    kept, choose = [], Ladder._choose_ways

    def choose_one(ladder, *given):
        ways = choose(ladder, *given)
        kept.append(next(way for way in ways if way.name == name))
        kept[-1].ladder = ladder
        return ways[ways.index(kept[-1]) :] if behind else kept[-1:]

    def descend_once(ladder):
        descent = Descent(ladder)
        descent._solve_again = lambda: None
        return descent

    with (
        mock.patch.object(Ladder, "_choose_ways", choose_one),
        mock.patch("tvopt.solver.solve.Descent", descend_once),
    ):
        yield kept


class Alone:
    """A tracker of a CVXPY model with one way. `way` is that, after the first `step`."""

    def __init__(self, name, model, behind=False, **options):
        self.name, self.model, self._behind = name, model, behind
        self.tracker = tvopt.Problem.from_cvxpy(model).tracker(tvopt.Exact(**options))

    def step(self, values):
        """Also gives CVXPY's parameters the values. Returns the sample's stats."""
        with only(self.name, self._behind) as kept:
            self.tracker.step(0, values)
        if kept:
            [self.way] = kept
            self.ladder = self.way.ladder
        for parameter, value in values.items():
            parameter.value = value
        return self.tracker.stats
