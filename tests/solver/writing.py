"""Writes a small model in chosen units, and reads its solution back in the plain ones."""

from dataclasses import dataclass, field

import cvxpy as cp
import numpy as np

SAMPLES_BETWEEN_JUMPS = 5


@dataclass(frozen=True)
class Units:
    """A factor is a number, or a function of the sample's index if it drifts."""

    size: object = 1.0  # of every amount, as for a fund in dollars instead of fractions
    cost: object = 1.0
    variable_decades: float = 0.0  # each entry's unit is drawn from 10^±decades
    row_decades: float = 0.0
    seed: int = 0


@dataclass(frozen=True, eq=False)
class Input:
    """A parameter, with its plain value at each sample."""

    parameter: cp.Parameter
    plain: object
    degree: float  # the power of the size that it grows with
    risky: bool  # an outlier in it may leave no solution
    spoilers: dict = field(default_factory=dict)  # by status; larger multiples give it too


def at(factor, k):
    return factor(k) if callable(factor) else factor


class Writer:
    """What a plain model is written with. The model's numbers do not depend on the units."""

    def __init__(self, data_seed, units):
        self.rng, self.units = np.random.default_rng(data_seed), units
        self._unit_rng = np.random.default_rng(units.seed)
        self.cost, self.constraints, self.inputs = None, [], []
        self.unknowns = []  # (variable, the unit of each entry)
        self.amounts = []  # each variable as the model sees it
        self.factors = {}  # the parameters that drift, with their values
        self.closed_form = None  # from the inputs' plain values to the variables'

    def matrix(self, *shape):
        return self.rng.standard_normal(shape) / np.sqrt(shape[-1])

    def size(self, degree=1):
        size = self.units.size
        return self._factor((lambda k: size(k) ** degree) if callable(size) else size**degree)

    def amount(self, shape=(), **attributes):
        """A variable that grows with the size."""
        variable = cp.Variable(shape, **attributes)
        symmetric = attributes.get("symmetric") or attributes.get("PSD")
        unit = self._draw(self.units.variable_decades, variable.shape, symmetric)
        self.unknowns.append((variable, unit))
        self.amounts.append(_times(unit, variable))
        return self.amounts[-1]

    def share(self, shape=(), **attributes):
        """An amount over the size, for atoms that are not homogeneous."""
        return _times(self.size(-1), self.amount(shape, **attributes))

    def moving(self, center, spread, *, degree=1, risky=False, **spoilers):
        """A parameter that swings about `center`, and now and then jumps."""
        center = np.asarray(center, float)
        phase, speed, jump = self.rng.uniform(0, 2 * np.pi, (3, *center.shape))

        def plain(k):
            angle = phase + 0.03 * speed * k + jump * (k // SAMPLES_BETWEEN_JUMPS)
            return center + spread * np.sin(angle)

        sign = {"nonneg": bool(np.all(center > spread)) and not spoilers}
        return self.given(plain, sign, degree=degree, risky=risky, **spoilers)

    def given(self, plain, attributes=None, *, degree=1, risky=False, **spoilers):
        parameter = cp.Parameter(np.shape(plain(0)), **(attributes or {}))
        self.inputs.append(Input(parameter, plain, degree, risky or bool(spoilers), spoilers))
        return parameter

    def minimize(self, cost):
        self.cost = _times(self._factor(self.units.cost), cost)

    def at_most(self, left, right):
        scale = self._rows((left - right).shape)
        self.constraints.append(_times(scale, left) <= _times(scale, right))

    def equal(self, left, right):
        scale = self._rows((left - right).shape)
        self.constraints.append(_times(scale, left) == _times(scale, right))

    def semidefinite(self, matrix):
        self.constraints.append(_times(self._rows(matrix.shape, symmetric=True), matrix) >> 0)

    def in_cone(self, cone, *arguments, **options):
        scale = self._rows(arguments[0].shape)
        self.constraints.append(cone(*(_times(scale, each) for each in arguments), **options))

    def values(self, k, replaced=None):
        """The parameters' values at sample `k`. `replaced` has plain values by `Input`."""
        size, replaced = at(self.units.size, k), replaced or {}
        values = {parameter: factor(k) for parameter, factor in self.factors.items()}
        for each in self.inputs:
            values[each.parameter] = replaced.get(each, each.plain(k)) * size**each.degree
        return values

    def plain_point(self, k, value):
        """All unknowns in plain units, as one vector. `value` reads a variable."""
        parts = [np.ravel(unit * value(variable)) for variable, unit in self.unknowns]
        return np.concatenate(parts) / at(self.units.size, k)

    def _factor(self, factor):
        if not callable(factor):
            return factor
        parameter = cp.Parameter(pos=True)
        self.factors[parameter] = factor
        return parameter

    def _rows(self, shape, symmetric=False):
        return self._draw(self.units.row_decades, shape, symmetric)

    def _draw(self, decades, shape, symmetric):
        if symmetric:  # a congruence keeps a matrix semidefinite
            root = np.sqrt(self._draw(decades, shape[:1], False))
            return np.outer(root, root)
        return 10.0 ** self._unit_rng.uniform(-decades, decades, shape)


def _times(factor, expression):
    """The product, with no factor of one left in it: that is how a user would write it."""
    if not isinstance(factor, cp.Expression) and np.all(factor == 1):
        return expression
    return cp.multiply(factor, expression)
