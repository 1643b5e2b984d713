"""Random LPs, QPs and SOCPs whose answers are known without any solver.

A solution and its multipliers are drawn first, and the data are then made to satisfy the optimality
conditions. All of that happens in plain units, which the model then hides.
"""

from typing import NamedTuple

import cvxpy as cp
import numpy as np


class Shape(NamedTuple):
    kind: str  # "LP", "QP" or "SOCP"
    size: int
    rank: float  # of the Hessian, as a share of `size`
    has_kinks: bool
    is_degenerate: bool
    matrices_move: bool
    decades: int  # units range from 10^-decades to 10^decades
    seed: int


class Planted:
    """Over z and a `ray` ≥ 0 that only loosens constraints, so a reward for it is unbounded."""

    def __init__(self, shape):
        self.shape, self.rng = shape, np.random.default_rng(shape.seed)
        rng, n = self.rng, shape.size
        rank = 0 if shape.kind == "LP" else round(shape.rank * n)
        self.R, self.C = self._matrix(rank), self._matrix(n * shape.has_kinks)
        self.E, self.G = self._matrix(rng.integers(n // 2 + 1)), self._matrix(2 * n)
        self.F = self._matrix(4 * (shape.kind == "SOCP"))
        self.loosening = rng.integers(2, size=2 * n) * (np.arange(2 * n) >= 3)
        self.jump()
        self._tie_rows()
        self._write_model()

    def jump(self):
        rng, n, is_degenerate = self.rng, self.shape.size, self.shape.is_degenerate
        self.z = rng.standard_normal(n)
        self.is_active = rng.random(3 * n) < (0.6 if is_degenerate else 0.2)
        self.is_binding = self.is_active & (rng.random(3 * n) < (0.5 if is_degenerate else 1))
        self.sizes = rng.uniform(0.2, 2, 3 * n)
        self.nu = rng.standard_normal(len(self.E))
        self.at_kink = rng.random(len(self.C)) < 0.3
        self.slopes = rng.uniform(-1, 1, len(self.C))
        self.place = rng.choice(["inside", "boundary", "boundary", "apex"])
        self.way = rng.standard_normal(3)

    def settle(self):
        """The solution comes to rest at zero, but for rounding, and so do the active limits."""
        self.z = 1e-15 * self.rng.standard_normal(self.shape.size)

    def step(self):
        rng, n = self.rng, self.shape.size
        self.z = self.z + 0.01 * rng.standard_normal(n)
        self.sizes = self.sizes * np.exp(0.01 * rng.standard_normal(3 * n))
        self.way = self.way + 0.01 * rng.standard_normal(3)
        row = rng.integers(3 * n)
        self.is_binding[row] = self.is_active[row] = not self.is_active[row]
        if self.shape.matrices_move:
            self.G = self.G * np.exp(0.01 * rng.standard_normal(self.G.shape))
            self._tie_rows()

    def sample(self, status):
        """The parameters' values for a sample with that status."""
        z, n = self.z, self.shape.size
        slack, y = self.sizes * ~self.is_active, self.sizes * self.is_binding
        self.h, self.floor = self.G @ z + slack[: 2 * n], z - slack[2 * n :]
        self.e, self.c = self.E @ z, self.C @ z - np.sign(self.slopes) * ~self.at_kink
        slopes = np.where(self.at_kink, self.slopes, np.sign(self.slopes))
        self.q = y[2 * n :] - self.G.T @ y[: 2 * n] - self.E.T @ self.nu - self.C.T @ slopes
        self.q -= self.R.T @ self.R @ z
        self.f = self.F @ z
        if len(self.F):
            way = self.way / np.linalg.norm(self.way)
            point, normal = {
                "inside": (np.r_[2, way], np.zeros(4)),
                "boundary": (np.r_[1, way], np.r_[-1, way]),
                "apex": (np.zeros(4), np.r_[-2, way]),
            }[self.place]
            self.f, self.q = self.f - point, self.q - self.F.T @ normal
        self.price = -1.0 if status == "unbounded" else 1.0 + self.loosening @ y[: 2 * n]
        if status == "infeasible":
            self.h[2] = -self.h[0] - self.h[1] - 0.1
        return {parameter: read() for parameter, read in self._parameters}

    def found(self, tracker):
        """The decision in plain units."""
        both = tracker.value(self.x) / self.units
        return both[:-1], both[-1]

    def cost(self, z, ray):
        kinks = np.abs(self.C @ z - self.c).sum()
        return np.sum((self.R @ z) ** 2) / 2 + self.q @ z + kinks + self.price * ray

    def violation(self, z, ray):
        cone = self.F @ z - self.f
        excess = [self.G @ z - self.loosening * ray - self.h, abs(self.E @ z - self.e)]
        excess += [self.floor - z, [-ray], np.linalg.norm(cone[1:]) - cone[:1]]
        return np.concatenate(excess).max()

    def _matrix(self, height):
        entries = self.rng.standard_normal((height, self.shape.size))
        return entries * (self.rng.random(entries.shape) < 0.7)

    def _tie_rows(self):
        """Three rows sum to zero, so that they can contradict each other. Others are redundant."""
        self.G[2] = -self.G[0] - self.G[1]
        if self.shape.is_degenerate:
            self.G[-1] = 2 * self.G[-2]
            self.E[2:3] = self.E[:2].sum(axis=0)

    def _units(self, count):
        return 10.0 ** (self.shape.decades * self.rng.uniform(-1, 1, count))

    def _parameter(self, name, units):
        def read():
            return getattr(self, name) * units

        parameter = cp.Parameter(np.shape(read()), name=name)
        self._parameters.append((parameter, read))
        return parameter

    def _write_model(self):
        self._parameters, n = [], self.shape.size
        self.sample("optimal")
        self.x, self.units = cp.Variable(n + 1), self._units(n + 1)
        z, ray = cp.multiply(1 / self.units[:-1], self.x[:-1]), self.x[-1] / self.units[-1]
        rows, levels, (money, cone) = self._units(2 * n), self._units(len(self.E)), self._units(2)
        G = self.G * rows[:, None]
        if self.shape.matrices_move:
            G = self._parameter("G", rows[:, None])

        cost = self._parameter("q", money) @ z + self._parameter("price", money) * ray
        rules = [G @ z - rows * self.loosening * ray <= self._parameter("h", rows), ray >= 0]
        rules += [self.x[:-1] >= self._parameter("floor", self.units[:-1])]
        if len(self.R):
            cost += money / 2 * cp.sum_squares(self.R @ z)
        if len(self.C):
            cost += money * cp.norm1(self.C @ z - self._parameter("c", 1.0))
        if len(self.E):
            rules += [(levels[:, None] * self.E) @ z == self._parameter("e", levels)]
        if len(self.F):
            point = cone * self.F @ z - self._parameter("f", cone)
            rules += [cp.norm(point[1:]) <= point[0]]
        self.problem = cp.Problem(cp.Minimize(cost), rules)
