"""Translates a method's state to and from a primal and a dual point.

A point does not depend on the step, so it survives a retuning. It is also how `start` is given, how
an exact solution becomes a fixed point, and how `shift` moves a state by one stage.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from tvopt.engine.vector import Vector
from tvopt.functions import NONPOS, ZERO
from tvopt.methods.admm import ADMMRecursion, ADMMSplitting
from tvopt.methods.base import Recursion, Splitting
from tvopt.methods.douglas_rachford import ReflectionRecursion, ReflectionSplitting
from tvopt.methods.dual_ascent import DualSplitting
from tvopt.methods.steps import Tuning
from tvopt.model.affine import Affine
from tvopt.model.stages import find_sources
from tvopt.model.terms import Term, Terms
from tvopt.model.values import Values
from tvopt.packing import Array
from tvopt.solver.solve import solve_exactly


class Point(NamedTuple):
    primal: Array
    dual: Array


class StateMap:
    """Translates a method's state. A method whose state is of another kind has a subclass.

    Here the state starts with the user's x, and any further entries are zero at a solution.
    """

    def __init__(self, splitting: Splitting) -> None:
        self.splitting = splitting
        self.method = splitting.method
        self.model = splitting.model
        self._rest = splitting.state_size - splitting.model.user_size

    def encode(self, point: Point, tuning: Tuning, values: Values) -> tuple[Array, Array]:
        """The state and its shadow."""
        return np.concatenate(point), np.zeros(0)

    def decode(self, state: Array, shadow: Array, tuning: Tuning, values: Values) -> Point:
        """The inverse of `encode`."""
        return Point(*np.split(state, [self.model.user_size]))

    def point_at(self, x: Array, duals: Array, values: Values) -> Point:
        """The start that these values of the user's variables and multipliers stand for."""
        return Point(x, np.zeros(self._rest))

    def solve(self, values: Values) -> tuple[Vector, Vector, Vector]:
        """Traces an exact solve: the two parts of a fixed `Point`, and its unknowns."""
        x = solve_exactly(self.splitting.terms, self.model.size, values).x[: self.model.user_size]
        return x, Vector.zeros(self._rest), x

    def fixed_point(self, values: Values) -> tuple[Point, Array]:
        """What `solve` gives at fixed values, as numbers."""
        primal, dual, unknowns = (each.array for each in self.solve(values))
        return Point(primal, dual), unknowns

    def shifted(
        self, recursion: Recursion, state: Vector, shadow: Vector, earlier: Array
    ) -> Vector:
        """The state one stage on. `earlier` has, for each unknown, the one a stage before."""
        size = self.model.user_size
        return state[np.r_[find_sources([], earlier, size).columns, size : len(state)]]


class DualStateMap(StateMap):
    """The state is p."""

    splitting: DualSplitting

    def point_at(self, x: Array, duals: Array, values: Values) -> Point:
        return Point(np.zeros(0), np.append(duals, 0.0)[self.splitting.rows.targets])

    def solve(self, values: Values) -> tuple[Vector, Vector, Vector]:
        numbered = replace(self.splitting.rows, targets=np.arange(self.splitting.state_size))
        rows = [
            replace(numbered[self.splitting.is_inequality], function=NONPOS),
            numbered[~self.splitting.is_inequality],
        ]
        solved = solve_exactly(self.splitting.f.terms.unreported() + rows, self.model.size, values)
        return Vector.zeros(0), solved.duals(self.splitting.state_size), solved.x

    def encode(self, point: Point, tuning: Tuning, values: Values) -> tuple[Array, Array]:
        return point.dual, np.zeros(0)

    def decode(self, state: Array, shadow: Array, tuning: Tuning, values: Values) -> Point:
        return Point(np.zeros(0), state)

    def shifted(self, recursion: Recursion, p: Vector, shadow: Vector, earlier: Array) -> Vector:
        rows, is_inequality = self.splitting.rows, self.splitting.is_inequality
        sources = find_sources(
            [rows[~is_inequality], rows[is_inequality]], earlier, self.model.size
        )
        order = np.argsort(is_inequality, kind="stable")
        return p[order[sources.rows][np.argsort(order)]]


class ReflectionStateMap(StateMap):
    """z = u + λv, for a slope v of g at u."""

    splitting: ReflectionSplitting

    def point_at(self, x: Array, duals: Array, values: Values) -> Point:
        x = np.r_[x, np.zeros(self.model.size - len(x))]
        z = np.r_[x, values.evaluate(self.splitting.rows, Vector(x)).array]
        return Point(z, np.zeros(len(z)))

    def solve(self, values: Values) -> tuple[Vector, Vector, Vector]:
        size = self.splitting.state_size
        own = np.arange(self.splitting.state_size)
        agreement = Term.of(ZERO, Affine.unknowns(own) - Affine.unknowns(size + own), targets=own)
        f, g = self.splitting.minimizers
        terms = (f.terms + g.terms.renumbered(size + own)).unreported()
        solved = solve_exactly(terms + Terms([agreement]), 2 * size, values)
        return solved.x[size:], solved.duals(size), solved.x[size:]

    def encode(self, point: Point, tuning: Tuning, values: Values) -> tuple[Array, Array]:
        return point.primal + tuning.steps * point.dual, point.primal

    def decode(self, z: Array, u: Array, tuning: Tuning, values: Values) -> Point:
        return Point(u, (z - u) / tuning.steps)

    def shifted(self, recursion: Recursion, z: Vector, u: Vector, earlier: Array) -> Vector:
        assert isinstance(recursion, ReflectionRecursion)
        f, g = self.splitting.minimizers
        sources = find_sources([*f.terms, *g.terms], earlier, len(z)).columns
        return u[sources] + recursion.steps * ((z - u) / recursion.steps)[sources]


class ADMMStateMap(StateMap):
    """y = p − λBz."""

    splitting: ADMMSplitting

    def point_at(self, x: Array, duals: Array, values: Values) -> Point:
        z = self.splitting.blocks.z_at(np.r_[x, np.zeros(self.model.size - len(x))], values)
        return Point(z, np.append(duals, 0.0)[self.splitting.blocks.coupling.targets])

    def solve(self, values: Values) -> tuple[Vector, Vector, Vector]:
        blocks = self.splitting.blocks
        coupling = replace(
            blocks.coupling, function=ZERO, targets=np.arange(self.splitting.state_size)
        )
        solved = solve_exactly(blocks.terms.unreported() + Terms([coupling]), blocks.size, values)
        x, z = solved.x[: blocks.x_size], solved.x[blocks.x_size :]
        return z, solved.duals(self.splitting.state_size), blocks.unknowns(x, z)

    def coupled(self, z: Array, values: Values) -> Array:
        """Bz."""
        rows, columns, entries = self.splitting.blocks.B.pattern
        products = entries.at(values.theta) * z[columns]
        return np.bincount(rows, products, self.splitting.state_size).astype(float)

    def encode(self, point: Point, tuning: Tuning, values: Values) -> tuple[Array, Array]:
        z = point.primal
        Bz = self.coupled(z, values)
        y = point.dual - tuning.steps * Bz
        if self.method.bound:
            return y, np.zeros(0)
        if self.splitting.is_textbook:
            return y, np.r_[z, Bz]
        return y, z

    def decode(self, y: Array, shadow: Array, tuning: Tuning, values: Values) -> Point:
        z = shadow[: self.splitting.blocks.z_size]
        if self.method.bound:
            B = values.matrix(self.splitting.blocks.B, self.splitting.blocks.z_size)
            z = self.splitting.g.trace(values, Vector(tuning.steps))(B.T @ Vector(y)).x.array
        return Point(z, y + tuning.steps * self.coupled(z, values))

    def shifted(self, recursion: Recursion, y: Vector, z: Vector, earlier: Array) -> Vector:
        sources = self.splitting.blocks.sources(earlier)
        if self.method.bound:
            return y[sources.rows]
        assert isinstance(recursion, ADMMRecursion)
        p = recursion.multiplier(y, z)
        return p[sources.rows] - recursion.rho * (recursion.B @ z[sources.columns])


_MAPS: dict[type[Splitting], type[StateMap]] = {
    DualSplitting: DualStateMap,
    ReflectionSplitting: ReflectionStateMap,
    ADMMSplitting: ADMMStateMap,
}


def state_map(splitting: Splitting) -> StateMap:
    return _MAPS.get(type(splitting), StateMap)(splitting)
