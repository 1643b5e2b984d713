"""The values of users' expressions, from flat vectors and without touching their CVXPY objects."""

import functools
import weakref
from collections.abc import Callable, Iterator
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from cvxpy.atoms.suppfunc import SuppFuncAtom
from cvxpy.transforms.indicator import indicator
from cvxpy.transforms.partial_optimize import PartialProblem

from tvopt.compiler.dispatch import DispatchingReader
from tvopt.compiler.source import store_all
from tvopt.compiler.trees import allow_depth, bottom_up, children, clone, dense, walk
from tvopt.model.affine import Affine
from tvopt.muting import muted
from tvopt.packing import Array, Field

Finder = Callable[[Any], Field]  # where a variable lies in x, or a parameter in θ

_DENSE_ENTRIES = 10_000  # up to here, NumPy's product is quicker than SciPy's
_READ_THEIR_LEAVES = cp.perspective, PartialProblem, SuppFuncAtom, indicator


class Expressions:
    """Evaluates an expression atom by atom, and compiles one that comes a second time.

    What is compiled lasts as long as its expression does.
    """

    def __init__(self, find: Finder) -> None:
        self._find = find
        self._seen: dict[int, weakref.ref[Any]] = {}
        self._compiled: dict[int, _Formula] = {}

    def value(self, expression: Any, x: Array, theta: Callable[[], Array]) -> Array:
        identity = id(expression)
        formula = self._compiled.get(identity)
        if formula is None:
            is_used_again = identity in self._seen
            formula = _Formula(expression, self._find, compiles=is_used_again)
            if is_used_again:
                self._compiled[identity] = formula
            else:
                forget = functools.partial(_forget, identity, self._seen, self._compiled)
                self._seen[identity] = weakref.ref(expression, forget)
        return formula.value(expression, x, theta)


def is_compound(wanted: Any) -> bool:
    """Whether it is an expression other than a plain variable."""
    return isinstance(wanted, cp.Expression) and not isinstance(wanted, cp.Variable)


def trajectory(expression: Any, find: Finder, rows: Array) -> Array:
    """The values of an expression of variables, given an x in each row. Time comes first."""
    return _Formula(expression, find, compiles=True).trajectory(expression, rows)


def _forget(identity: int, seen: dict[int, Any], compiled: dict[int, Any], _: Any) -> None:
    del seen[identity]
    compiled.pop(identity, None)


class _Formula:
    """Evaluates one expression. It knows nodes by their identity, and keeps none alive."""

    def __init__(self, root: Any, find: Finder, compiles: bool) -> None:
        nodes = list(walk([root]))
        allow_depth(nodes)
        leaves = [each for each in nodes if isinstance(each, cp.Variable | cp.Parameter)]
        self._fields = {id(each): find(each) for each in leaves}
        self._parameters = {id(each) for each in leaves if isinstance(each, cp.Parameter)}
        self._copy = clone([root, *leaves]) if any(map(_reads_its_leaves, nodes)) else None
        self._maps = dict(_affine_parts(root, find)) if compiles and self._copy is None else {}

    def value(self, root: Any, x: Array, theta: Callable[[], Array]) -> Array:
        if whole := self._maps.get(id(root)):
            return whole(x)
        parameters = theta() if self._parameters else x[:0]
        with np.errstate(all="ignore"):
            if self._copy is not None:
                return self._by_cvxpy(self._copy, x, parameters)
            return np.array(dense(self._compute(root, x, parameters, {}))).reshape(root.shape)

    def trajectory(self, root: Any, rows: Array) -> Array:
        if whole := self._maps.get(id(root)):
            return whole(rows)
        values = np.full((len(rows), *root.shape), np.nan, complex if root.is_complex() else float)
        for k in np.flatnonzero(~np.isnan(rows).any(axis=1)):
            values[k] = self.value(root, rows[k], lambda: np.zeros(0))
        return values

    def _compute(self, node: Any, x: Array, theta: Array, known: dict[int, Any]) -> Any:
        identity = id(node)
        if identity in known:
            return known[identity]
        if identity in self._maps:
            value = self._maps[identity](x)
        elif identity in self._fields:
            value = self._fields[identity].read(theta if identity in self._parameters else x)
        elif isinstance(node, cp.Constant):
            value = node.value
        elif node.size == 0:
            value = np.zeros(node.shape)
        else:
            value = node.numeric([self._compute(each, x, theta, known) for each in node.args])
        known[identity] = value
        return value

    def _by_cvxpy(self, copy: list[Any], x: Array, theta: Array) -> Array:
        root, *leaves = copy
        for leaf, (identity, field) in zip(leaves, self._fields.items(), strict=True):
            store_all([leaf], [field], theta if identity in self._parameters else x)
        with muted():
            return np.array(dense(root.value)).reshape(root.shape)


class _AffineMap:
    """An affine array as one product with x, or with a stack of them."""

    def __init__(self, affine: Affine, places: Array) -> None:
        linear, offset = affine.linear, affine.offset
        self._shape = affine.shape
        self._offset = np.zeros(affine.size, affine.values.dtype)
        self._offset[offset.rows] = offset.values
        self._entries = places[linear.columns]
        self._matrix: Any = None
        picks_entries = np.array_equal(linear.rows, np.arange(affine.size))
        if not (picks_entries and (linear.values == 1).all() and not self._offset.any()):
            self._entries, columns = np.unique(self._entries, return_inverse=True)
            shape = len(self._entries), affine.size
            matrix = sp.csc_array((linear.values, (columns, linear.rows)), shape)
            self._matrix = matrix.toarray() if shape[0] * shape[1] <= _DENSE_ENTRIES else matrix.T

    def __call__(self, x: Array) -> Array:
        value = x.take(self._entries, axis=-1)
        if isinstance(self._matrix, np.ndarray):
            value = value @ self._matrix + self._offset
        elif self._matrix is not None:
            value = (self._matrix @ value.T).T + self._offset
        return value.reshape(x.shape[:-1] + self._shape)


def _reads_its_leaves(node: Any) -> bool:
    """Whether `numeric` needs more than the values of the arguments."""
    if isinstance(node, _READ_THEIR_LEAVES):
        return True
    beside = children(node)[len(node.args) :] if node.args else ()
    return not all(isinstance(each, cp.Constant) for each in beside)


def _affine_parts(root: Any, find: Finder) -> Iterator[tuple[int, _AffineMap]]:
    """The largest parts that are affine in the variables and have no parameters."""
    is_fixed: dict[int, bool] = {}
    for node in bottom_up([root]):
        is_free = not isinstance(node, cp.Parameter)
        is_fixed[id(node)] = is_free and all(is_fixed[id(each)] for each in node.args)
    pending = [root]
    seen = set()
    while pending:
        node = pending.pop()
        if node.args and id(node) not in seen:
            seen.add(id(node))
            if is_fixed[id(node)] and node.is_affine() and (found := _as_map(node, find)):
                yield id(node), found
            else:
                pending += node.args


def _as_map(node: Any, find: Finder) -> _AffineMap | None:
    """None where the reader takes unknowns or slots of its own, as it does for a long cumsum."""
    reader = DispatchingReader(())
    places = [np.zeros(0, dtype=int)]
    for variable in node.variables():
        field = find(variable)
        reader.declare(variable, field.parts[0])
        places.append(field.start + np.arange(field.size))
    affine = reader.read(node)
    if reader.terms or reader.size > reader.user_size or affine.has_slots:
        return None
    return _AffineMap(affine, np.concatenate(places))
