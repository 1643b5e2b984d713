"""The residuals that Newton's steps drive to zero, at any point (x, y).

With s = Ax + b and penalties σ, the prox of h gives a pair that satisfies y⁺ ∈ ∂h(u):

    u = prox_{h/σ}(s + y/σ),    y⁺ = y + σ(s − u).

The residuals are s − u, and the gradient Px + q + Aᵀy⁺ of the augmented Lagrangian.
"""

from typing import NamedTuple

from tvopt.engine.vector import Out, Vector, apply_many
from tvopt.functions.arithmetic import bits_of, from_bits
from tvopt.jit.kernel import Floats, Indices, indices, kernel, routine
from tvopt.jit.record import Record
from tvopt.solver.scaling import Units
from tvopt.solver.settings import EPSILON, LARGEST_SIZE, TINY
from tvopt.solver.standard_form import Breakpoints
from tvopt.solver.way import Point, Workspace


class Norms(Record):
    """The largest scaled entries."""

    primal: float  # of s − u
    dual: float  # of the gradient
    x: float
    y: float  # and of Px, but for outliers


class Residuals(NamedTuple):
    s: Floats
    u: Floats
    subgradient: Floats  # y⁺
    gradient: Floats
    norms: Norms


class TracedResiduals:
    """The `Residuals` at the workspace's iterate, which `instructions` compute."""

    def __init__(self, workspace: Workspace, sigma: Vector) -> None:
        form, point, stage = workspace.form, workspace.iterate, workspace.stage
        self.u, self.subgradient = u, subgradient = workspace.vectors(form.height, form.height)
        [self.gradient] = workspace.vectors(form.size)
        self.norms = Norms()
        with workspace.block() as self.instructions:
            self.s = s = (form.A @ point.x + form.b).stored()
            if form.intervals:
                stage.emit(_prox_of_intervals, u, subgradient, s, point.y, sigma, form)
            for term, rows, weight, _, tail in form.curved:
                function = term.function
                assert function.prox is not None
                outs = Out(term.argument.size), Out(term.count)
                given = s[rows], point.y[rows], sigma[rows], weight, indices(term.starts)
                v, step = apply_many(_prox_operands, *outs, *given)
                stage.emit(function.prox, u[rows], v, *([] if function.is_set else [step]), *tail)
                stage.emit(_subgradient, subgradient[rows], v, u[rows], sigma[rows])
            parts = form.hessian @ point.x, form.slope, form.A.T @ subgradient
            stage.emit(_measure, self, point, *parts, workspace.scaling)


@routine
def relative(norms: Norms) -> float:
    """The residuals beside the point."""
    return (norms.primal + norms.dual) / (max(norms.x, norms.y) + TINY)


@kernel
def _prox_of_intervals(
    u: Floats, subgradient: Floats, s: Floats, y: Floats, sigma: Floats, limits: Breakpoints
) -> None:
    lower, upper, below, above = limits
    for i in range(len(lower)):
        push, pull = y[i] + sigma[i] * (s[i] - upper[i]), y[i] + sigma[i] * (s[i] - lower[i])
        wanted = push if push > 0.0 else min(pull, 0.0)
        slope = min(max(wanted, below[i]), above[i])
        limit = upper[i] if push > 0.0 else lower[i]
        is_held = (wanted != 0.0) & (slope == wanted)
        u[i] = limit if is_held else s[i] + (y[i] - slope) / sigma[i]
        subgradient[i] = slope


@kernel
def _prox_operands(
    v: Floats, step: Floats, s: Floats, y: Floats, sigma: Floats, weight: Floats, starts: Indices
) -> None:
    for i in range(len(v)):
        v[i] = s[i] + y[i] / sigma[i]
    for g in range(len(step)):
        step[g] = max(weight[g], 0.0) / sigma[starts[g]]


@kernel
def _subgradient(out: Floats, v: Floats, u: Floats, sigma: Floats) -> None:
    for i in range(len(out)):
        out[i] = sigma[i] * (v[i] - u[i])


@kernel
def _measure(at: Residuals, point: Point, Px: Floats, q: Floats, Aty: Floats, units: Units) -> None:
    """What rounding leaves of a gradient does not count: beside a penalty it may be large."""
    primal = dual = x_size = y_size = 0
    for i in range(len(at.s)):
        primal = max(primal, bits_of((at.s[i] - at.u[i]) / units.rows[i]))
        y_size = max(y_size, bits_of(at.subgradient[i] / units.multipliers[i]))
    for j in range(len(q)):
        at.gradient[j] = gradient = Px[j] + q[j] + Aty[j]
        is_rounding = abs(gradient) <= 2.0 * EPSILON * abs(q[j])
        dual = max(dual, bits_of(0.0 if is_rounding else gradient / units.gradients[j]))
        x_size = max(x_size, bits_of(point.x[j] / units.columns[j]))
        y_size = max(y_size, bits_of(Px[j] / units.gradients[j]))
    at.norms.primal, at.norms.dual = from_bits(primal), from_bits(dual)
    at.norms.x, at.norms.y = from_bits(x_size), min(from_bits(y_size), LARGEST_SIZE)
