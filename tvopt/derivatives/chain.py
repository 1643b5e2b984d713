"""The chain rule through the slots that are derived from the parameters."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import solve_triangular

from tvopt import functions as fn
from tvopt.engine import arithmetic
from tvopt.engine.program import Instruction
from tvopt.functions.measures import MONOMIAL
from tvopt.model import derived
from tvopt.model.affine import Affine
from tvopt.model.slots import Derivation, Slots, bind_operands, sum_products
from tvopt.packing import Array

_STEP = 1e-4  # relative, of a central difference that is then extrapolated
_ROUGH = 1e-6  # by which differences may disagree, beside the slopes
_SINGULAR = 1e-6  # a pivot of a matrix's root, beside its column

# The partial derivatives of what acts entry by entry, from its result r and its operands.
_PARTIALS: dict[Any, Callable[..., list[Any]]] = {
    arithmetic.copy: lambda r, x: [1.0],
    arithmetic.reciprocal: lambda r, x: [-r * r],
    arithmetic.reciprocal_or_zero: lambda r, x: [-r * r],
    arithmetic.square_root: lambda r, x: [0.5 / r],
    derived.signed_root: lambda r, x: [0.5 / np.abs(r)],
    derived.log: lambda r, x: [1 / x],
    derived.power: lambda r, x, p: [p * x ** (p - 1), np.where(r == 0, 0.0, r * np.log(x))],
    derived.maximum: lambda r, x, y: [np.heaviside(d, np.nan) for d in (x - y, y - x)],
    MONOMIAL.value: lambda r, x, p: [p * x ** (p - 1), 0.0],
    fn.EXP.value: lambda r, x: [r],
    fn.ABS.value: lambda r, x: [x / r],
    fn.NEG_ENTR.value: lambda r, x: [1 + np.log(x)],
    fn.HUBER.value: lambda r, x, M: [2 * np.clip(x, -M, M), 2 * np.maximum(np.abs(x) - M, 0)],
}


class _Link(NamedTuple):
    """The derivative of some slots with respect to one operand, and the entries that have none."""

    span: slice
    operand: Affine
    forward: Callable[[Array], Array]
    backward: Callable[[Array], Array]
    is_rough: Array


class Chain:
    """It works in place on a change of θ, or on a gradient with respect to it."""

    def __init__(self, slots: Slots, read: Array) -> None:
        needed = slots.upstream(read)
        self._derivations = [each for each in slots.derivations if needed[each.span].any()]
        self._links: list[_Link] = []

    def linearize(self, theta: Array) -> None:
        """Derives the slots that are needed, from the parameters' in `theta`."""
        self._links = []
        for each in self._derivations:
            operands = bind_operands(each.operands, lambda affine: affine.at(theta))
            with np.errstate(all="ignore"):
                Instruction(each.action, theta[each.span], *operands).execute()
                self._links += _links_of(each, theta[each.span].copy(), operands)

    def forward(self, change: Array) -> bool:
        """Whether the change meets an expression that has no derivative."""
        is_rough = False
        for link in self._links:
            moved = link.operand.at(change)
            change[link.span] += link.forward(moved)
            is_rough |= bool(moved[link.is_rough].any())
        return is_rough

    def backward(self, gradient: Array) -> None:
        for span, operand, _, backward, _ in reversed(self._links):
            shares = operand.values * backward(gradient[span])[operand.rows]
            gradient += np.bincount(operand.slots, shares, len(gradient))


def _links_of(derivation: Derivation, result: Array, operands: list[Any]) -> list[_Link]:
    links = []
    for k, operand in enumerate(derivation.operands):
        if not (isinstance(operand, Affine) and operand.has_slots):
            continue
        if derivation.action is sum_products:
            maps = _sparse(operands[0], np.arange(operand.size), operands[3 - k], len(result))
        elif derivation.action is derived.matrix_root:
            maps = _of_root(result, len(operands[1]))
        elif derivation.action in _PARTIALS:
            partials = _PARTIALS[derivation.action](result, *operands)[k] * np.ones(len(result))
            rows = np.arange(len(result))
            maps = _sparse(rows, rows % operand.size, partials, len(result))
        else:
            maps = _by_differences(derivation.action, result, operands, k, operand.support)
        links.append(_Link(derivation.span, operand, *maps))
    return links


_Maps = tuple[Callable[[Array], Array], Callable[[Array], Array], Array]


def _sparse(rows: Array, columns: Array, partials: Array, height: int) -> _Maps:
    is_rough = ~np.isfinite(partials)
    partials = np.where(is_rough, 0.0, partials)
    return (
        lambda change: np.bincount(rows, partials * change[columns], height),
        lambda gradient: np.bincount(columns, partials * gradient[rows]),
        columns[is_rough],
    )


def _of_root(packed: Array, order: int) -> _Maps:
    """From RᵀR = P, dR is the upper half of R⁻ᵀ·dP·R⁻¹, times R."""
    upper, R = np.triu_indices(order), np.zeros((order, order))
    R[upper] = packed
    half = np.triu(np.ones((order, order))) - np.eye(order) / 2
    inverse = solve_triangular(R, np.eye(order), check_finite=False)

    def forward(change: Array) -> Array:
        dP = change.reshape(order, order)
        return ((half * (inverse.T @ (dP + dP.T) @ inverse)) @ R)[upper] / 2

    def backward(gradient: Array) -> Array:
        G = np.zeros((order, order))
        G[upper] = gradient
        G = inverse @ (half * (G @ R.T)) @ inverse.T
        return (G + G.T).ravel() / 2

    is_singular = (np.diag(R) <= _SINGULAR * np.abs(R).max(axis=0)).any()
    return forward, backward, np.arange(order**2 * is_singular)


def _by_differences(action: Any, result: Array, operands: list[Any], k: int, used: Array) -> _Maps:
    """For the atoms that CVXPY evaluates. It takes four evaluations an entry."""
    x = operands[k]
    typical = np.abs(x).mean() or 1.0

    def slope(entry: int, step: float) -> Array:
        moved, out = x.copy(), np.zeros(len(result))
        moved[entry] += step
        action(out, *operands[:k], moved, *operands[k + 1 :])
        return (out - result) / step

    jacobian, bends = np.zeros((2, len(result), len(x)))
    for entry in used:
        step = _STEP * (abs(x[entry]) if abs(x[entry]) > _STEP * typical else typical)
        near, far = ([slope(entry, sign * h) for sign in (1, -1)] for h in (step, 2 * step))
        jacobian[:, entry] = (4 * sum(near) - sum(far)) / 6
        # What the slopes differ by grows with the step, but for a kink.
        jump = 2 * (near[0] - near[1]) - (far[0] - far[1])
        bends[:, entry] = np.abs(jump) + np.abs(sum(near) - sum(far))
    is_finite = np.isfinite(jacobian)
    jacobian[~is_finite] = 0.0
    sizes = np.abs(jacobian).max(axis=1, keepdims=True) + np.abs(result)[:, None] / typical
    is_smooth = is_finite & (bends <= _ROUGH * sizes)
    return jacobian.dot, jacobian.T.dot, np.flatnonzero(~is_smooth.all(axis=0))
