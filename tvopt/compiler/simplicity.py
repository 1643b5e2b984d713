"""Tells the models that CVXPY writes as a cone program quickly, and without any approximation."""

from typing import Any

import cvxpy as cp
from cvxpy.atoms.affine.affine_atom import AffAtom
from cvxpy.constraints import Equality, Inequality

from tvopt.compiler.outline import Outline

# Beyond these, CVXPY and Clarabel take about as long as tvopt's own compilation and first sample.
_MOST_NODES, _MOST_ENTRIES = 300, 10_000
_WIDEST_DIAGONAL = 1e3  # CVXPY drops the small pivots of a quadratic form

_EXACT = (
    *(AffAtom, cp.Constant, cp.Minimize, cp.Maximize, Equality, Inequality, cp.SOC),
    *(cp.abs, cp.maximum, cp.minimum, cp.max, cp.min, cp.norm1, cp.norm_inf, cp.sum_largest),
    *(cp.huber, cp.quad_over_lin),
)
_PLAIN_ATTRIBUTES = {"nonneg", "nonpos", "pos", "neg", "bounds"}


def is_small_and_simple(outline: Outline) -> bool:
    """Whether it is also free of parameters, and needs no cones but second-order ones."""
    nodes, roots = outline.nodes, outline.roots
    if len(nodes) > _MOST_NODES or len(set(roots)) < len(roots):
        return False
    if any(isinstance(node, cp.Parameter) for node in nodes):
        return False
    entries = sum(nodes[number].value.size for number in outline.constants)
    unknowns = sum(node.size for node in nodes if type(node) is cp.Variable)
    if not unknowns or entries + 10 * unknowns > _MOST_ENTRIES:
        return False
    has_real_data = all(nodes[number].value.dtype.kind == "f" for number in outline.constants)
    return has_real_data and all(map(_is_simple, nodes))


def _is_simple(node: Any) -> bool:
    if len(getattr(node, "_shape", ())) > 2:
        return False
    if isinstance(node, _EXACT):
        return True
    if type(node) is cp.Variable:
        return all(name in _PLAIN_ATTRIBUTES for name, value in node.attributes.items() if value)
    if type(node) is cp.QuadForm and (matrix := node.args[1].value) is not None:
        diagonal = abs(matrix.diagonal())
        return diagonal.max() <= _WIDEST_DIAGONAL * diagonal[diagonal > 0].min(initial=float("inf"))
    if isinstance(node, cp.Power):
        return node.p_used == 2
    return isinstance(node, cp.Pnorm) and node.p == 2
