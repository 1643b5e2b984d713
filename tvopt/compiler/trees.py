"""Walking and copying CVXPY's expression trees."""

import io
import pickle
import sys
from collections.abc import Iterable, Iterator
from typing import Any

import cloudpickle
import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from cvxpy.atoms.affine.add_expr import AddExpression
from cvxpy.lin_ops import lin_utils
from cvxpy.transforms.partial_optimize import PartialProblem

from tvopt.compiler.leaves import attributes_of
from tvopt.errors import ModelError
from tvopt.limits import DEEPEST

_SHALLOW = 50  # levels, which fit in Python's usual limit
_FRAMES_PER_LEVEL = 6  # of the Python stack, in CVXPY's recursions and in ours
_OTHER_FRAMES = 1000


def children(node: Any) -> list[Any]:
    """The arguments, and the expressions that some nodes keep beside them."""
    if type(node) is PartialProblem:
        return [*node.variables(), *node.parameters()]
    if not node.args and isinstance(node, cp.Variable):
        bounds = attributes_of(node)["bounds"] or ()
        return [each for each in bounds if isinstance(each, cp.Expression)]
    beside = [vars(node)[name] for name in ("f", "M", "p", "alpha") if name in vars(node)]
    return [*node.args, *(each for each in beside if isinstance(each, cp.Expression))]


def walk(roots: Iterable[Any]) -> Iterator[Any]:
    """Every node once, parents first."""
    pending = list(roots)[::-1]
    seen = {}
    while pending:
        node = pending.pop()
        if id(node) not in seen:
            seen[id(node)] = node
            yield node
            pending += children(node)[::-1]


def bottom_up(roots: Iterable[Any]) -> list[Any]:
    """Every node once, after its children. In this order, pickling never recurses far."""
    pending = [(root, False) for root in roots]
    seen = set()
    found = []
    while pending:
        node, is_ready = pending.pop()
        if is_ready:
            found.append(node)
        elif id(node) not in seen:
            seen.add(id(node))
            pending += [(node, True), *((child, False) for child in children(node))]
    return found


def allow_depth(nodes: list[Any]) -> None:
    """Raises Python's recursion limit as far as these nodes need, or refuses them.

    It stays raised, since CVXPY recurses whenever it is asked about the model.
    """
    if len(nodes) <= _SHALLOW:
        return
    depths: dict[int, int] = {}
    for node in bottom_up(nodes):
        depths[id(node)] = 1 + max([depths[id(each)] for each in children(node)], default=0)
    depth = max(depths.values())
    if depth > DEEPEST:
        raise ModelError(
            f"An expression is nested {depth:,} levels deep, and {DEEPEST:,} are supported. Write "
            "a recursion with a variable for each stage, as in `x[k + 1] == A @ x[k] + B @ u[k]`."
        )
    if depth > _SHALLOW:
        needed = _OTHER_FRAMES + _FRAMES_PER_LEVEL * depth
        sys.setrecursionlimit(max(sys.getrecursionlimit(), needed))


def dense(value: Any) -> Any:
    return value.toarray() if sp.issparse(value) else np.asarray(value)


def add_up(expressions: list[Any]) -> Any:
    """In one node, where `sum` takes a time that grows with the square of their number."""
    return AddExpression(expressions)


def clone(roots: list[Any]) -> list[Any]:
    """Copies with leaves of its own, which may be given values in place of the originals."""
    leaves: dict[int, Any] = {}

    def own_leaf(node: Any) -> Any:
        if isinstance(node, cp.Constant):
            return node
        attributes = attributes_of(node)
        if attributes["bounds"] is not None:
            attributes["bounds"] = copy(list(attributes["bounds"]))
        kind = cp.Variable if isinstance(node, cp.Variable) else cp.Parameter
        return kind(node.shape, name=node.name(), **attributes)

    class Writer(cloudpickle.Pickler):
        def persistent_id(self, node: Any) -> int | None:
            if isinstance(node, cp.Constraint):
                # It may come from another process, whose ids this one would give out again.
                lin_utils.ID_COUNTER.count = max(lin_utils.ID_COUNTER.count, node.id + 1)
            if not isinstance(node, cp.Variable | cp.Parameter | cp.Constant):
                return None
            if id(node) not in leaves:
                leaves[id(node)] = own_leaf(node)
            return id(node)

    class Reader(pickle.Unpickler):
        def persistent_load(self, key: int) -> Any:
            return leaves[key]

    def copy(tree: Any) -> Any:
        stream = io.BytesIO()
        Writer(stream).dump(tree)
        return Reader(io.BytesIO(stream.getvalue())).load()

    return copy((bottom_up(roots), roots))[1]
