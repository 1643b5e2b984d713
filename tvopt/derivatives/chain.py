"""The chain rule through the slots that are derived from the parameters."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.linalg import solve_triangular

from tvopt import functions as fn
from tvopt.compiler.linear import numpy_matmul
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
    rough: Array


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
            is_rough |= bool(moved[link.rough].any())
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
            maps = _sparse(operands[0], np.arange(operand.size), operands[3 - k], result)
        elif derivation.action is derived.matrix_root:
            maps = _of_root(result, len(operands[1]))
        elif _is_real_matrix_product(derivation.action):
            maps = _of_product(derivation.action, operands, k)
        elif derivation.action in _PARTIALS:
            partials = _PARTIALS[derivation.action](result, *operands)[k] * np.ones(len(result))
            rows = np.arange(len(result))
            maps = _sparse(rows, rows % operand.size, partials, result)
        else:
            maps = _by_differences(derivation.action, result, operands, k, operand.support)
        links.append(_Link(derivation.span, operand, *maps))
    return links


_Maps = tuple[Callable[[Array], Array], Callable[[Array], Array], Array]


def _sparse(rows: Array, columns: Array, partials: Array, result: Array) -> _Maps:
    """An infinite result is a bound that is absent, and stays so."""
    is_finite, height = np.isfinite(partials), len(result)
    is_rough = ~is_finite & np.isfinite(result[rows])
    partials = np.where(is_finite, partials, 0.0)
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


def _is_real_matrix_product(action: Any) -> bool:
    is_product = getattr(action, "function", None) is numpy_matmul
    return is_product and not any(is_complex for _, is_complex in action.forms)


def _of_product(action: Any, operands: list[Any], k: int) -> _Maps:
    """The operands are the real and the imaginary part of the left factor, and of the right."""
    (first, _), (second, _) = action.forms
    L = operands[0].reshape(first if len(first) > 1 else (1, -1))
    R = operands[2].reshape(second if len(second) > 1 else (-1, 1))

    def forward(change: Array) -> Array:
        return np.ravel(L @ change.reshape(R.shape) if k else change.reshape(L.shape) @ R)

    def backward(gradient: Array) -> Array:
        G = gradient.reshape(*L.shape[:-1], R.shape[-1])
        return np.ravel(L.swapaxes(-1, -2) @ G if k else G @ R.swapaxes(-1, -2))

    return forward, backward, np.arange(0)


def _by_differences(action: Any, result: Array, operands: list[Any], k: int, used: Array) -> _Maps:
    """For the atoms that CVXPY evaluates. It takes four evaluations an entry."""
    x = operands[k]
    typical = np.abs(x).mean() or 1.0

    def slope(entry: int, step: float) -> Array:
        moved, out = x.copy(), np.zeros(len(result))
        moved[entry] += step
        action(out, *operands[:k], moved, *operands[k + 1 :])
        return (out - result) / step

    rows, partials, bends, counts = [], [], [], np.zeros(len(x), dtype=int)
    for entry in used:
        step = _STEP * (abs(x[entry]) if abs(x[entry]) > _STEP * typical else typical)
        near, far = ([slope(entry, sign * h) for sign in (1, -1)] for h in (step, 2 * step))
        [moving] = np.nonzero(np.any(near + far, axis=0))
        # What the slopes differ by grows with the step, but for a kink.
        jump = 2 * (near[0] - near[1]) - (far[0] - far[1])
        bends.append((np.abs(jump) + np.abs(sum(near) - sum(far)))[moving])
        partials.append((4 * np.add(*near) - np.add(*far))[moving] / 6)
        rows.append(moving)
        counts[entry] = len(moving)
    i, values, bend = map(np.concatenate, (rows, partials, bends))
    j = np.repeat(np.arange(len(x)), counts)
    values[~np.isfinite(values)] = 0.0
    sizes = np.abs(result) / typical
    np.maximum.at(sizes, i, np.abs(values))
    jacobian = sp.csr_array((values, (i, j)), (len(result), len(x)))
    return jacobian.dot, jacobian.T.dot, j[~(bend <= _ROUGH * sizes[i])]
