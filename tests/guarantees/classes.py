"""A random problem of each class in the paper's Tables 1 and 2, with its constants from NumPy."""

from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np

import tvopt
from tests.support import wave

N = 5
TIMES = 0.05 * np.arange(25)


@dataclass
class Case:
    """`rate` is L from the table of constants, or None where a step is only averaged."""

    problem: tvopt.Problem
    method: Any
    alpha: float
    rate: float | None = None


class Classes:
    def __init__(self, seed=0, share=0.5):
        """`share` places the step within its safe range."""
        rng = np.random.default_rng(seed)
        self.share, self.x = share, cp.Variable(N, name="x")
        tall, self.C = rng.standard_normal((2 * N, N)), rng.standard_normal((3, N))
        self.b = tvopt.Parameter(2 * N, signal=wave(2 * N, seed=seed, size=2))
        self.d = tvopt.Parameter(3, signal=wave(3, seed=seed + 1, size=0.3))
        self.strong = 0.5 * cp.sum_squares(tall @ self.x - self.b)
        self.flat = 0.5 * cp.sum_squares(tall[:2] @ self.x - self.b[:2])
        self.rough = cp.norm1(self.x - self.b[:N])
        self.m, self.M = np.linalg.eigvalsh(tall.T @ tall)[[0, -1]]
        self.flat_M = np.linalg.norm(tall[:2], 2) ** 2
        self.box = [self.x >= -0.5, self.x <= 0.5]

    def gradient(self, kind, cost, constraints, m, M, **options):
        step = self.share * 2 / M
        rate = max(abs(1 - step * m), abs(1 - step * M)) if m else None
        problem = tvopt.Problem(cp.Minimize(cost), constraints)
        return Case(problem, kind(step=step, **options), 1 / (2 - step * M / 2), rate)

    def reflection(self, kind, cost, constraints, m=0, M=None, **options):
        step, problem = self.share, tvopt.Problem(cp.Minimize(cost), constraints)
        method = kind(step=step, **options)
        if not m:
            return Case(problem, method, 2 / 3)
        factor = max((step * M - 1) / (step * M + 1), (1 - step * m) / (1 + step * m))
        return Case(problem, method, 0.5, (1 + factor) / 2)

    def dual_moduli(self, A):
        sigmas = np.linalg.svd(A, compute_uv=False)
        return sigmas[sigmas > 1e-9][-1] ** 2 / self.M, sigmas[0] ** 2 / self.m

    def projected_gradient_2a(self):
        return self.gradient(tvopt.ProjectedGradient, self.flat, self.box, 0, self.flat_M)

    def projected_gradient_2b(self):
        return self.gradient(tvopt.ProjectedGradient, self.strong, [self.x >= 0], self.m, self.M)

    def proximal_point_3a(self):
        problem = tvopt.Problem(cp.Minimize(self.rough), self.box)
        return Case(problem, tvopt.ProximalPoint(step=self.share / 10), 0.5)

    def proximal_point_3b(self):
        problem = tvopt.Problem(cp.Minimize(self.rough + 1.5 * cp.sum_squares(self.x)))
        return Case(problem, tvopt.ProximalPoint(step=self.share), 0.5, 1 / (1 + 3 * self.share))

    def forward_backward_4a(self):
        cost = self.flat + 0.3 * cp.norm1(self.x)
        return self.gradient(tvopt.ForwardBackward, cost, self.box, 0, self.flat_M)

    def forward_backward_4b(self):
        return self.gradient(tvopt.ForwardBackward, self.strong + self.rough, [], self.m, self.M)

    def dual_ascent_5a(self):
        cost, limit = cp.sum_squares(self.x - self.b[:N]), self.C @ self.x <= self.d + 0.4
        M = np.linalg.norm(self.C, 2) ** 2 / 2
        return self.gradient(tvopt.DualAscent, cost, [limit, *self.box], 0, M, bound="slater")

    def dual_ascent_5b(self):
        limit = self.C @ self.x <= self.d - 0.5
        return self.gradient(tvopt.DualAscent, self.strong, [limit], *self.dual_moduli(self.C))

    def dual_ascent_67a(self):
        cost, link = cp.sum_squares(self.x) + self.rough, self.C @ self.x == self.d
        M = np.linalg.norm(self.C, 2) ** 2 / 2
        return self.gradient(tvopt.DualAscent, cost, [link], 0, M, bound=tvopt.Ball(500))

    def dual_ascent_67b(self):
        link, moduli = self.C @ self.x == self.d, self.dual_moduli(self.C)
        return self.gradient(tvopt.DualAscent, self.strong, [link], *moduli, bound=tvopt.Ball(5e3))

    def dual_ascent_6(self):
        mixing = np.vstack([np.eye(3), [1, 1, 0], [0, 2, -1]])
        A = mixing @ self.C
        link = A @ self.x == mixing @ self.d
        return self.gradient(tvopt.DualAscent, self.strong, [link], *self.dual_moduli(A))

    def douglas_rachford_7a(self):
        g = 0.7 * cp.norm1(self.x)
        options = {"g": [g], "bound": tvopt.Ball(10)}
        return self.reflection(tvopt.DouglasRachford, self.rough + g, self.box, **options)

    def douglas_rachford_7b(self):
        cost, moduli = self.strong + self.rough, (self.m, self.M)
        return self.reflection(tvopt.DouglasRachford, cost, [], *moduli, g=[self.rough])

    def admm_84(self):
        z = cp.Variable(N, name="z")
        cost, constraints = self.rough + 0.7 * cp.norm1(z), [self.x == 2 * z, *self.box]
        options = {"blocks": ([self.x], [z]), "bound": tvopt.Box(-10, 10)}
        return self.reflection(tvopt.ADMM, cost, constraints, **options)

    def admm_8(self):
        z = cp.Variable(3, name="z")
        cost, link = self.strong + cp.norm1(z), self.C @ self.x - z == self.d
        moduli = self.dual_moduli(self.C)
        return self.reflection(tvopt.ADMM, cost, [link], *moduli, blocks=([self.x], [z]))

    def admm_8_with_a_moving_g(self):
        z = cp.Variable(3, name="z")
        cost, link = self.strong + 3 * cp.norm1(z - 5 * self.d), self.C @ self.x == z
        moduli = self.dual_moduli(self.C)
        return self.reflection(tvopt.ADMM, cost, [link], *moduli, blocks=([self.x], [z]))


ROWS = [name for name in vars(Classes) if any(map(str.isdigit, name))]
OBJECTIVE_ROWS = ["projected_gradient_2a", "proximal_point_3a", "forward_backward_4a"]


def assert_certified(run):
    """Every bound holds, and not because a poor fixed point has inflated it."""
    certificate, frame = run.certificate(), run.to_frame()
    assert certificate.holds, certificate
    assert certificate.accuracy < 1e-4
    for guarantee in certificate.guarantees.values():
        assert np.isfinite(guarantee.bound.iloc[1:]).all()
    if certificate.kind == "contraction":
        assert (frame.error <= frame.error_bound + 1e-6).all()
    return certificate
