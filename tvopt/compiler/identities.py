"""Nested atoms that equal one simpler atom, as ‖y‖² equals the sum of squares."""

from typing import Any

import cvxpy as cp
import numpy as np


def simplified(node: Any) -> Any:
    """An equal expression, up to its shape, that is nearer to the catalogue; or None."""
    inner = node.args[0]
    if inner.is_affine():
        return None
    if isinstance(node, cp.abs) and inner.is_nonneg():
        return inner
    if isinstance(node, cp.norm1) and inner.is_nonneg():
        return cp.sum(inner, axis=node.axis)
    if isinstance(node, cp.max) and isinstance(inner, cp.abs) and np.ndim(node.axis) == 0:
        return cp.norm_inf(inner.args[0], axis=node.axis)
    if isinstance(node, cp.Power) and node.p_used == 2:
        return _square(inner)
    if isinstance(node, cp.Power) and isinstance(inner, cp.Pnorm) and node.p_used == inner.p > 1:
        return cp.sum(node.copy([cp.abs(inner.args[0])]), axis=inner.axis)
    if isinstance(node, cp.quad_over_lin) and node.size == 1 and _is_modulus(inner):
        return cp.quad_over_lin(inner.args[0], node.args[1])
    return None


def _square(modulus: Any) -> Any:
    if not _is_modulus(modulus):
        return None
    [y] = modulus.args
    squares = cp.square(cp.real(y)) + cp.square(cp.imag(y)) if y.is_complex() else cp.square(y)
    return squares if isinstance(modulus, cp.abs) else cp.sum(squares, axis=modulus.axis)


def _is_modulus(node: Any) -> bool:
    return isinstance(node, cp.abs) or (isinstance(node, cp.Pnorm) and node.p == 2)
