"""Writes CVXPY's expressions and constraints as a person would, for messages."""

import re
from collections.abc import Callable, Iterable
from enum import IntEnum
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
from cvxpy.atoms.affine.add_expr import AddExpression
from cvxpy.atoms.affine.binary_operators import DivExpression, MulExpression
from cvxpy.atoms.affine.index import index, special_index
from cvxpy.atoms.affine.promote import Promote
from cvxpy.atoms.affine.unary_operators import NegExpression
from cvxpy.constraints import Equality, Inequality
from cvxpy.transforms.partial_optimize import PartialProblem

_LONGEST = 90
_ARRAY = "[…]"
_POWERS = {2: "square", 0.5: "sqrt", -1: "inv_pos"}
_SPELLINGS = {"diag_vec": "diag", "diag_mat": "diag"}


class Precedence(IntEnum):
    SUM, SIGN, PRODUCT, POWER, ATOM = range(5)


class Operand(NamedTuple):
    """It needs parentheses if its precedence is below `least`."""

    node: Any
    least: Precedence = Precedence.SUM


Part = str | Operand
Form = tuple[Precedence, list[Part]]


def describe(node: Any) -> str:
    """One short line, without the numbers of arrays."""
    text = ""
    pending: list[Part] = [Operand(node)]
    while pending and len(text) <= _LONGEST:
        part = pending.pop()
        if isinstance(part, str):
            text += part
        else:
            precedence, parts = _form(part.node)
            pending += reversed(parts if precedence >= part.least else ["(", *parts, ")"])
    return text if len(text) <= _LONGEST else text[: _LONGEST - 1] + "…"


def sides(constraint: Any) -> list[Any]:
    """Its arguments as they are written: CVXPY keeps `x >= 0` as `0 <= x`."""
    return constraint.args[::-1] if _is_turned(constraint) else constraint.args


def unbroadcast(node: Any) -> Any:
    """What the user wrote, where CVXPY has spread it over a shape."""
    while isinstance(node, Promote | cp.broadcast_to):
        node = node.args[0]
    return node


def _is_turned(constraint: Any) -> bool:
    if not isinstance(constraint, Inequality):
        return False
    return constraint.args[0].is_constant() and not constraint.args[1].is_constant()


def _form(node: Any) -> Form:
    node = unbroadcast(node)
    return next((_FORMS[kind] for kind in type(node).__mro__ if kind in _FORMS), _atom)(node)


def _number(node: Any) -> Any:
    """The value of a scalar constant without a name, or None."""
    node = unbroadcast(node)
    is_number = isinstance(node, cp.Constant) and node.shape == () and node._name is None
    return np.asarray(node.value).item() if is_number else None


def _constant(node: Any) -> Form:
    if (number := _number(node)) is None:
        return Precedence.ATOM, [node._name or _ARRAY]
    if isinstance(number, complex):
        return Precedence.SUM, [f"{number:g}"]
    return Precedence.SIGN if number < 0 else Precedence.ATOM, [f"{number:g}"]


def _sum(node: Any) -> Form:
    first, *others = [each for each in node.args if _number(each) != 0] or node.args[:1]
    if not others:
        return _form(first)
    parts: list[Part] = [Operand(first)]
    for term in map(unbroadcast, others):
        number = _number(term)
        if isinstance(term, NegExpression):
            is_zero = _number(term.args[0]) == 0
            parts += [] if is_zero else [" - ", Operand(term.args[0], Precedence.PRODUCT)]
        elif isinstance(number, float) and number < 0:
            parts += [f" - {-number:g}"]
        else:
            parts += [" + ", Operand(term)]
    return Precedence.SUM, parts


def _negation(node: Any) -> Form:
    return Precedence.SIGN, ["-", Operand(node.args[0], Precedence.PRODUCT)]


def _product(symbol: str) -> Callable[[Any], Form]:
    def form(node: Any) -> Form:
        left, right = node.args
        parts: list[Part] = [Operand(left, Precedence.SIGN), f" {symbol} "]
        return Precedence.PRODUCT, [*parts, Operand(right, Precedence.POWER)]

    return form


def _entrywise_product(node: Any) -> Form:
    has_scalar = any(unbroadcast(each).size == 1 for each in node.args)
    return _product("*")(node) if has_scalar else _atom(node)


def _power(node: Any) -> Form:
    if name := _POWERS.get(_number(node.p)):
        return _call(name, node.args)
    base, exponent = Operand(node.args[0], Precedence.ATOM), Operand(node.p, Precedence.SIGN)
    return Precedence.POWER, [base, " ** ", exponent]


def _quad_over_lin(node: Any) -> Form:
    is_plain = _number(node.args[1]) == 1
    return _call("sum_squares", node.args[:1], *_axis(node)) if is_plain else _atom(node)


def _norm(node: Any) -> Form:
    order = [] if node.original_p == 2 else [f"{float(node.original_p):g}"]
    return _call("pnorm" if order else "norm", node.args, *order, *_axis(node))


def _transpose(node: Any) -> Form:
    if node.axes is None:
        return Precedence.ATOM, [Operand(node.args[0], Precedence.ATOM), ".T"]
    return _call("transpose", node.args, str(node.axes))


def _reshape(node: Any) -> Form:
    """CVXPY flattens what is flat already, in many of its atoms."""
    if max(node.ndim, node.args[0].ndim) <= 1:
        return _form(node.args[0])
    return _call("reshape", node.args, str(node.shape))


def _indexing(node: Any) -> Form:
    key = node.get_data()[-1]
    subscripts = ", ".join(map(_subscript, key if isinstance(key, tuple) else [key]))
    return Precedence.ATOM, [Operand(node.args[0], Precedence.ATOM), f"[{subscripts}]"]


def _subscript(key: Any) -> str:
    if isinstance(key, slice):
        ends = [key.start, key.stop] if key.step is None else [key.start, key.stop, key.step]
        return ":".join("" if each is None else str(each) for each in ends)
    if key is Ellipsis:
        return "..."
    return _ARRAY if np.ndim(key) else str(key)


def _comparison(symbol: str) -> Callable[[Any], Form]:
    def form(node: Any) -> Form:
        left, *right = map(Operand, sides(node))
        relation = ">=" if _is_turned(node) else symbol
        return Precedence.SUM, [left, f" {relation} ", right[0] if right else "0"]

    return form


def _atom(node: Any) -> Form:
    name = type(node).__name__.removesuffix("Approx")
    if not isinstance(node, cp.Constraint):
        name = _SPELLINGS.get(name) or re.sub(r"(?<=[a-z])(?=[A-Z])", "_", name).lower()
    return _call(name, node.args, *_axis(node))


def _axis(node: Any) -> list[str]:
    axis = None if isinstance(node, cp.Constraint) else getattr(node, "axis", None)
    return [] if axis is None else [f"axis={axis}"]


def _call(name: str, arguments: Iterable[Any], *options: str) -> Form:
    parts: list[Part] = [f"{name}("]
    for argument in arguments:
        parts += [Operand(argument), ", "]
    for option in options:
        parts += [option, ", "]
    return Precedence.ATOM, [*parts[:-1], ")"]


def _leaf(node: Any) -> Form:
    return Precedence.ATOM, [node.name()]


_FORMS: dict[type, Callable[[Any], Form]] = {
    cp.Variable: _leaf,
    cp.Parameter: _leaf,
    cp.Constant: _constant,
    AddExpression: _sum,
    NegExpression: _negation,
    MulExpression: _product("@"),
    DivExpression: _product("/"),
    cp.multiply: _entrywise_product,
    cp.Power: _power,
    cp.quad_over_lin: _quad_over_lin,
    cp.Pnorm: _norm,
    cp.transpose: _transpose,
    index: _indexing,
    special_index: _indexing,
    cp.reshape: _reshape,
    cp.huber: lambda node: _call("huber", [*node.args, node.M]),
    cp.sum_largest: lambda node: _call("sum_largest", node.args, str(node.k), *_axis(node)),
    cp.perspective: lambda node: _call("perspective", [node.f, node.args[0]]),
    PartialProblem: lambda node: _call("partial_optimize", [node.args[0].objective.expr], "…"),
    Equality: _comparison("=="),
    Inequality: _comparison("<="),
    cp.Zero: _comparison("=="),
    cp.NonPos: _comparison("<="),
    cp.NonNeg: _comparison(">="),
    cp.PSD: _comparison(">>"),
}
