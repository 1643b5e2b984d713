"""Random DCP models. Each is strongly convex, and strictly feasible at a known point."""

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from tests.compiler.agreement import REST, definite, moving

# Each takes the composer and an expression, and is convex where that is affine.
ATOMS = [
    lambda c, y: cp.abs(y),
    lambda c, y: cp.pos(y),
    lambda c, y: cp.neg(y),
    lambda c, y: cp.square(y),
    lambda c, y: cp.huber(y, c.positive()),
    lambda c, y: cp.logistic(y),
    lambda c, y: cp.exp(c.shifted(y, 0.0) / 2),
    lambda c, y: cp.maximum(y, c.data(*y.shape)),
    lambda c, y: cp.maximum(y, c.affine(*y.shape), c.data()),
    lambda c, y: -cp.minimum(y, c.affine(*y.shape)),
    lambda c, y: -cp.log(c.shifted(y, 1.0)),
    lambda c, y: -cp.log1p(c.shifted(y, 0.5)),
    lambda c, y: -cp.entr(c.shifted(y, 1.0)),
    lambda c, y: -cp.sqrt(c.shifted(y, 1.0)),
    lambda c, y: cp.inv_pos(c.shifted(y, 1.5)),
    lambda c, y: cp.power(cp.abs(y), 1.5, approx=c.coin()),
    lambda c, y: cp.kl_div(c.shifted(y, 1.0), c.positive(*y.shape)),
    lambda c, y: cp.norm1(y, **c.axis(y)),
    lambda c, y: cp.pnorm(y, 2, **c.axis(y)),
    lambda c, y: cp.norm_inf(y, **c.axis(y)),
    lambda c, y: cp.max(y, **c.axis(y)),
    lambda c, y: -cp.min(y, **c.axis(y)),
    lambda c, y: cp.log_sum_exp(y, **c.axis(y)),
    lambda c, y: cp.sum_squares(y),
    lambda c, y: cp.quad_over_lin(y, c.positive()),
    lambda c, y: cp.sum(cp.quad_over_lin(y, c.shifted(c.affine(), 2.0))),
    lambda c, y: cp.quad_form(flat(y), c.definite(y.size)) if y.size > 1 else cp.square(y),
    lambda c, y: cp.pnorm(flat(y), 3),
    lambda c, y: cp.sum_largest(flat(y), min(2, y.size)),
    lambda c, y: -cp.geo_mean(c.shifted(cp.hstack([flat(y), c.affine(1)]), 1.0)),
    lambda c, y: cp.tv(flat(y)) if y.size > 1 else cp.abs(y),
    lambda c, y: cp.normNuc(y) if y.ndim == 2 else cp.norm1(y),
    lambda c, y: cp.sigma_max(y) if y.ndim == 2 else cp.norm(y),
]

# Affine and increasing, so they keep an expression's curvature.
INCREASING = [
    lambda c, y: c.positive() * y,
    lambda c, y: y / c.positive(),
    lambda c, y: cp.multiply(c.positive(*y.shape), y),
    lambda c, y: y + c.data(*y.shape[-1:]),
    lambda c, y: y + c.affine(*y.shape),
    lambda c, y: c.positive(2, y.size) @ flat(y) / y.size,
    lambda c, y: cp.sum(y, **c.axis(y)),
    lambda c, y: flat(y)[c.rng.integers(y.size, size=3)],
    lambda c, y: flat(y)[::-2] if y.size > 1 else y,
    lambda c, y: cp.cumsum(flat(y)) / y.size,
    lambda c, y: cp.hstack([flat(y)[:3], c.affine(2)]),
    lambda c, y: y.T,
]


def flat(y):
    return cp.vec(y, order="F")


class Composer:
    """Every leaf holds its value at the known point and at the time of rest."""

    def __init__(self, random):
        self.random, self.rng = random, np.random.default_rng(random.randrange(1000))
        self.variables = [self.variable() for _ in range(random.randint(1, 3))]

    def model(self):
        cost = sum(
            self.positive() * cp.sum_squares(x - 2 * self.data(*x.shape)) for x in self.variables
        )
        for _ in range(self.random.randint(0, 3)):
            cost += cp.sum(self.convex(self.random.randint(1, 2)))
        constraints = [self.constraint() for _ in range(self.random.randint(0, 3))]
        for x in self.variables:
            x.value = None
        return cp.Minimize(cost) if self.coin() else cp.Maximize(-cost), constraints

    def variable(self):
        shape, attributes = self.random.choice(
            [
                *(((3,), {}), ((4,), {}), ((2, 3), {}), ((), {})),
                *(((3,), {"nonneg": True}), ((2, 2), {"bounds": [-0.5, 1.2]})),
                *(((2, 2), {"symmetric": True}), ((2, 2), {"PSD": True})),
            ]
        )
        x = cp.Variable(shape, **attributes)
        x.value = 0.2 + 0.5 * np.eye(2) if shape == (2, 2) else self.rng.uniform(0.1, 1, shape)
        return x

    def constraint(self):
        kind = self.random.choice(["convex", "convex", "convex", "affine", "equality", "cone"])
        if kind == "cone":
            y = self.affine(3)
            return cp.SOC(self.shifted(self.affine(), np.linalg.norm(y.value) + 0.3), y)
        if kind == "equality":
            y = cp.sum(self.leaf()) if self.coin() else self.affine(*self.random.choice([(), (2,)]))
            return self.shifted(y, 0.0) == 0
        y = self.convex(self.random.randint(1, 2) if kind == "convex" else 0)
        limit = self.parameter(y.shape, y.value + self.rng.uniform(0.1, 0.5, y.shape))
        return y <= limit if self.coin() else -y >= -limit

    def convex(self, depth):
        if depth == 0:
            return self.leaf() if self.coin() else self.affine(*self.random.choice(SHAPES))
        atom, inner = self.random.choice(ATOMS), self.convex(depth - 1)
        uses = (atom(self, y) for y in (inner, -inner, self.convex(0)))
        y = next(each for each in uses if each.is_convex())
        for _ in range(self.random.randint(0, 2)):
            y = self.random.choice(INCREASING)(self, y)
        return y

    def leaf(self):
        """Forms whose entries are single unknowns, which have a prox of their own."""
        x = self.random.choice(self.variables)
        x = self.random.choice([x, x, x.T, flat(x)[:2], flat(x)[-1:]])
        if self.coin():
            x = cp.multiply(self.data(*self.random.choice([(), x.shape])), x)
        return x - self.data(*x.shape) if self.coin() else x

    def affine(self, *shape):
        x, size = flat(self.leaf()), int(np.prod(shape))
        matrix = self.data(size, x.size)
        if isinstance(matrix, np.ndarray) and self.coin():
            matrix = sp.csr_array(matrix * (abs(matrix) > 0.5))
        return cp.reshape(matrix @ x, shape, order=self.random.choice("CF"))

    def shifted(self, y, value):
        """y plus a parameter, so that each entry has this value at the known point."""
        return y + self.parameter(y.shape, value - y.value)

    def data(self, *shape):
        values = self.rng.uniform(0.3, 1, shape) * self.rng.choice([-1, 1], shape)
        return self.parameter(shape, values) if self.coin() else values

    def positive(self, *shape):
        values = self.rng.uniform(0.5, 1.5, shape)
        return self.parameter(shape, values, nonneg=True) if self.coin() else values

    def definite(self, order):
        P = definite(order, self.random.randrange(10))
        P.value = P.signal(REST)
        return P if self.coin() else P.value

    def parameter(self, shape, at_rest, **attributes):
        seed = int(self.rng.integers(1000))
        swing = moving(*shape, seed=seed, size=0.02).signal(REST)
        p = moving(*shape, seed=seed, size=0.02, around=at_rest - swing, **attributes)
        p.value = p.signal(REST)
        return p

    def axis(self, y):
        if y.ndim < 2 or self.coin():
            return {}
        return {"axis": self.random.randrange(2), "keepdims": self.coin()}

    def coin(self):
        return self.random.random() < 0.5


SHAPES = [(), (2,), (3,), (2, 2), (3, 2)]
