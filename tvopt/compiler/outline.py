"""The outline of a CVXPY model: everything about it but the values of its constants.

Two models with one outline differ only in numbers that parameters could stand for. That holds by
construction. The key is a pickle of every attribute of every node, less those listed as incidental,
and the model that is compiled is read back from the key. A model that holds anything but CVXPY's
own nodes and plain data has no outline.
"""

import functools
import io
import itertools
import pickle
from collections.abc import Mapping
from fractions import Fraction
from types import EllipsisType
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
from cvxpy.expressions.leaf import Leaf
from cvxpy.lin_ops.lin_utils import get_id
from cvxpy.utilities.canonical import Canonical

from tvopt.compiler.keys import STAMP
from tvopt.compiler.leaves import attributes_of, has_idle_bounds

# Names, results and caches, which say nothing about the problem. `args` is recorded apart.
_INCIDENTAL = {"args", "id", "constr_id", "_label", "dual_variables", STAMP}
_INCIDENTAL_IN_LEAVES = {
    *("_name", "_value", "delta", "gradient", "sample_bounds", "signal", "_callback"),
    *("_imag", "_nonneg", "_nonpos", "_symm", "_herm", "_skew_symm", "_psd_test", "_nsd_test"),
    *("_cached_is_pos", "_value_source_id"),
}
_PLAIN_DATA = slice, range, complex, Fraction, EllipsisType


class Outline(NamedTuple):
    """A model's key, and its own objects in the order in which the key numbers them.

    Attributes:
        constants: The numbers of the nodes whose values the key leaves out.
        roots: The numbers of the objective and the constraints.
    """

    key: bytes
    nodes: list[Any]
    constants: list[int]
    roots: list[int]

    def number_of(self, variable: Any) -> int:
        """Of a variable, or of the only one so named; -1 if the model has none."""
        is_name = isinstance(variable, str)
        found = [
            number
            for number, node in enumerate(self.nodes)
            if node is variable
            or (is_name and type(node) is cp.Variable and node.name() == variable)
        ]
        return found[0] if len(found) == 1 else -1

    def rebuilt(self, constants: Mapping[int, Any]) -> list[Any]:
        """The nodes of a new model, made from the key and these stand-ins for the constants."""
        nodes = [constants[k] if k in constants else _blank(n) for k, n in enumerate(self.nodes)]
        for number, (kind, arguments, settings) in enumerate(_read(self.key, nodes)):
            if number not in constants:
                vars(nodes[number]).update(zip(_NAMES[kind], settings, strict=True))
                nodes[number].args = [nodes[each] for each in arguments]
        for node in nodes:
            if isinstance(node, cp.Constraint):
                node._construct_dual_variables(node.args)
            elif isinstance(node, cp.Variable) and node.bounds is not None:
                plain = [each.value if type(each) is cp.Constant else each for each in node.bounds]
                node.bounds = node.attributes["bounds"] = plain
        return nodes


def outline_of(problem: Any) -> Outline | None:
    try:
        return _Writer().outline([problem.objective, *problem.constraints])
    except (_Unknown, RecursionError):
        return None


class _Unknown(Exception):
    """The model holds something whose meaning the key might miss."""


class _Writer(pickle.Pickler):
    """Numbers the nodes as it meets them, so shared subexpressions are part of the key."""

    def __init__(self) -> None:
        self._stream = io.BytesIO()
        super().__init__(self._stream, protocol=4)
        self.fast = True  # no references back, which would tell equal objects from identical ones
        self._nodes: list[Any] = []
        self._numbers: dict[int, int] = {}
        self._constants: list[int] = []

    def outline(self, roots: list[Any]) -> Outline:
        numbers = list(map(self._number, roots))
        self.dump(numbers)
        written = 0
        while written < len(self._nodes):  # pickling may find more, such as a comparison's `expr`
            entries = list(map(self._entry, itertools.islice(self._nodes, written, None)))
            written += len(entries)
            self.dump(entries)
        return Outline(self._stream.getvalue(), self._nodes, self._constants, numbers)

    def reducer_override(self, value: Any) -> Any:
        """Is asked about everything but Python's numbers, text and containers."""
        if type(value) in _PLAIN_DATA or id(value) in _MAKERS:
            return NotImplemented
        if type(value) is np.ndarray and not value.dtype.hasobject:
            return _array, (value.tobytes(), value.dtype.str, value.shape)
        if isinstance(value, Canonical):
            if type(value) is cp.Constant and id(value) not in self._numbers:
                return cp.Constant, (value.value,)  # no argument but a setting, as an exponent is
            return _node, (self._number(value),)
        if isinstance(value, np.number | np.bool_):
            return _scalar, (np.asarray(value),)
        raise _Unknown

    def _number(self, node: Any) -> int:
        number = self._numbers.get(id(node))
        if number is None:
            number = self._numbers[id(node)] = len(self._nodes)
            self._nodes.append(node)
        return number

    def _entry(self, node: Any) -> tuple[int, list[int], list[Any]]:
        fields = vars(node)
        node_type: type = type(node)
        kind, names = _layout(node_type, *fields)
        if node_type is cp.Constant:
            self._constants.append(self._numbers[id(node)])
            return kind, [], [node._value.dtype.str, *[fields[name] for name in names]]
        if node_type is cp.Variable and (node.bounds or node.attributes["bounds"]):
            fields = fields | self._bounded(node)
        elif node_type is cp.huber:
            self._number(node.M)
        return kind, list(map(self._number, node.args)), [fields[name] for name in names]

    def _bounded(self, variable: Any) -> dict[str, Any]:
        """The attributes that hold its bounds, with finite ones as constants that may change."""
        if has_idle_bounds(variable):
            raise _Unknown
        attributes = attributes_of(variable)
        bounds = attributes["bounds"] = list(attributes["bounds"])
        if variable.sparse_idx is None and not attributes["diag"]:
            for side, bound in enumerate(bounds):
                if isinstance(bound, cp.Expression) or np.isfinite(bound).any():
                    bounds[side] = cp.Expression.cast_to_const(bound)
                    self._number(bounds[side])
        return {"attributes": attributes, "bounds": bounds}


_COUNTER = itertools.count()
_KINDS: dict[tuple[type, tuple[str, ...]], int] = {}
_NAMES: dict[int, tuple[str, ...]] = {}


@functools.lru_cache(maxsize=4096)
def _layout(node_type: type, *attributes: str) -> tuple[int, tuple[str, ...]]:
    """The attributes that count in such a node, and a number that stands for them and its type."""
    package = node_type.__module__.partition(".")[0]
    is_leaf = node_type in (cp.Variable, cp.Parameter, cp.CallbackParam, cp.Constant)
    if not is_leaf and (package != "cvxpy" or issubclass(node_type, Leaf | cp.Problem)):
        raise _Unknown
    skipped = _INCIDENTAL | _INCIDENTAL_IN_LEAVES if is_leaf else _INCIDENTAL
    names = tuple(sorted(name for name in attributes if not (name in skipped or _is_cache(name))))
    kind = _KINDS.setdefault((node_type, names), next(_COUNTER))
    _NAMES[kind] = names
    return kind, names


def _is_cache(name: str) -> bool:
    return name.endswith("__cache__") or name.startswith("_lazy")


def _blank(like: Any) -> Any:
    """A node of the same type, with only its incidental attributes."""
    if isinstance(like, cp.Variable | cp.Parameter):
        return (cp.Variable if isinstance(like, cp.Variable) else cp.Parameter)(name=like.name())
    node = object.__new__(type(like))
    node.id = get_id()
    node._label = None
    return node


def _read(key: bytes, nodes: list[Any]) -> list[Any]:
    """The entries of a key, with these nodes where it refers to one."""

    class Reader(pickle.Unpickler):
        def find_class(self, module: str, name: str) -> Any:
            found = super().find_class(module, name)
            return nodes.__getitem__ if found is _node else found

    stream = io.BytesIO(key)
    pickle.load(stream)  # the roots
    entries: list[Any] = []
    while len(entries) < len(nodes):
        entries += Reader(stream).load()
    return entries


def _node(number: int) -> Any:
    """Stands in a key for the node with this number, which only `_read` can look up."""
    raise LookupError(number)


def _array(data: bytes, dtype: str, shape: tuple[int, ...]) -> Any:
    return np.frombuffer(data, dtype).reshape(shape).copy()


def _scalar(array: Any) -> Any:
    return array[()]


_MAKERS = {id(each) for each in (*_PLAIN_DATA, _node, _array, _scalar, cp.Constant)}
