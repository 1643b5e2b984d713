"""Reads CVXPY expressions as affine arrays, collecting the terms that they need."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Container, Iterator, Sequence
from contextlib import contextmanager
from types import MethodType
from typing import Any

import cvxpy as cp
import numpy as np

from tvopt.functions import ZERO, Function
from tvopt.model.affine import Affine
from tvopt.model.slots import Slots
from tvopt.model.terms import Term
from tvopt.packing import Array, Packing

# Columns from here on stand for the values of catalogue functions, until their weights are known.
_PLACEHOLDER = 2**40


class Reader(ABC):
    """What the rules for atoms and constraints build with. `dispatch` chooses among them."""

    def __init__(self, signed_powers: Container[int]) -> None:
        self.signed_powers = signed_powers
        self.slots = Slots()
        self.size = self.user_size = 0
        self.terms: list[Term] = []
        self.in_objective = False
        self._used: list[Term] = []
        self._placeholders = 0
        # Keyed by identity, so each entry also keeps its node alive.
        self._shared: dict[int, tuple[Any, Affine]] = {}
        self._local: dict[tuple[int, bool], tuple[Any, Affine]] = {}
        self._numbers = np.zeros(0)

    def declare(self, leaf: Any, packing: Packing) -> int:
        """Makes room for one of the user's leaves, and returns where it starts."""
        if isinstance(leaf, cp.Variable):
            start = self.size
            self.size = self.size + packing.size
            self.user_size = self.size
            self._shared[id(leaf)] = leaf, Affine.variable(packing, start)
        else:
            start = self.slots.allocate(packing.size)
            self._shared[id(leaf)] = leaf, Affine.parameter(packing, start)
        return start

    def read(self, node: Any, catalogue: bool = False) -> Affine:
        """With `catalogue`, the outermost atoms that have a rule are not lowered to cones."""
        if known := self._shared.get(id(node)) or self._local.get((id(node), catalogue)):
            return known[1]
        before = len(self.terms), len(self._used)
        value = self._read(node, catalogue).reshaped(*node.shape)
        untouched = before == (len(self.terms), len(self._used))
        if untouched and value.columns.max(initial=-1) < self.user_size:
            self._shared[id(node)] = node, value
        else:
            self._local[id(node), catalogue] = node, value
        return value

    def read_terms(self, node: Any) -> tuple[Affine, Affine, list[Term]]:
        """node = affine + weights · (the groups of the terms, one after another)."""
        outer = self._used, self._placeholders, self._local
        self._used = []
        self._placeholders = 0
        self._local = {key: value for key, value in self._local.items() if not key[1]}
        affine, weights = self.read(node, catalogue=True).cut(_PLACEHOLDER)
        used = self._used
        self._used, self._placeholders, self._local = outer
        return affine, weights, used

    @contextmanager
    def apart(self) -> Iterator[list[Term]]:
        """Collects the terms of a block, which shares no auxiliary unknowns with what follows."""
        outer = self.terms, self._local
        self.terms, self._local = [], dict(self._local)
        yield self.terms
        self.terms, self._local = outer

    def use(
        self, function: Function, argument: Affine, size: int = 1, data: tuple[Affine, ...] = ()
    ) -> Affine:
        """The value of `function` on each group of `size` entries."""
        term = Term.of(function, argument, size, data=data)
        self._used.append(term)
        self._placeholders += term.count
        return Affine.unknowns(_PLACEHOLDER + self._placeholders + np.arange(-term.count, 0))

    @abstractmethod
    def require(self, constraint: Any) -> None:
        """Adds the terms of a constraint."""

    def require_zero(self, affine: Affine) -> None:
        parts = [affine.real, affine.imag] if affine.is_complex else [affine]
        self.terms += [Term.of(ZERO, part) for part in parts]

    def unknowns(self, *shape: int) -> Affine:
        start = self.size
        self.size = self.size + math.prod(shape)
        return Affine.unknowns(np.arange(start, self.size).reshape(shape))

    def unknowns_like(self, affine: Affine) -> Affine:
        real = self.unknowns(*affine.shape)
        return real + self.unknowns(*affine.shape) * 1j if affine.is_complex else real

    def lift(self, affine: Affine) -> Affine:
        """New unknowns that equal the array, so that a product with it stays small."""
        lifted = self.unknowns_like(affine)
        self.require_zero(lifted - affine)
        return lifted

    def stand_in(self, value: Affine, like: Any = None) -> Any:
        """A leaf that CVXPY can build on, and that reads back as `value`."""
        is_symmetric = like is not None and like.ndim == 2 and like.is_hermitian()
        is_variable = value.has_unknowns or (like is not None and not like.is_constant())
        leaf = (cp.Variable if is_variable else cp.Parameter)(value.shape, symmetric=is_symmetric)
        self._shared[id(leaf)] = leaf, value
        return leaf

    def compute(
        self, function: Callable[[list[Array]], Any], shape: tuple[int, ...], *arguments: Affine
    ) -> Affine:
        """A function of arrays without unknowns, evaluated in Python whenever they move."""
        size = math.prod(shape)
        is_complex = any(each.is_complex for each in arguments)
        parts = [part for each in arguments for part in (each.real, each.imag)]
        numeric = _Numeric(function, arguments)
        result = self.slots.derive(numeric, size * (1 + is_complex), *parts)
        real = result[np.arange(size).reshape(shape)]
        return real + result[size + np.arange(size).reshape(shape)] * 1j if is_complex else real

    def counting(self, size: int) -> Array:
        """0, 1, 2, ... as floats, made once: a loop may index one large variable many times."""
        if size > len(self._numbers):
            self._numbers = np.arange(size, dtype=float)
        return self._numbers[:size]

    @abstractmethod
    def _read(self, node: Any, catalogue: bool) -> Affine:
        """A node that has not been read before."""


def atom_evaluated_by(method: MethodType) -> list[Any] | None:
    """The type, shape and settings of the atom that a method evaluates; None for other methods.

    `Reader.compute` keeps such methods and supplies their arguments, so no more of the atom counts.
    """
    atom: Any = method.__self__
    if type(atom).__module__.startswith("cvxpy.atoms.") and method == atom.numeric:
        return [type(atom), atom.shape, atom.get_data()]
    return None


class _Numeric:
    """Evaluates a function of NumPy arrays, for what no kernel covers.

    Each argument comes as its real and its imaginary part, and so does a complex result.
    """

    def __init__(self, function: Callable[[list[Array]], Any], arguments: Sequence[Affine]) -> None:
        self.function = function
        self.forms = [(each.shape, each.is_complex) for each in arguments]

    def __call__(self, out: Array, *parts: Array) -> None:
        arguments = [
            (real + 1j * imag if is_complex else real.copy()).reshape(shape)
            for real, imag, (shape, is_complex) in zip(
                parts[::2], parts[1::2], self.forms, strict=True
            )
        ]
        with np.errstate(all="ignore"):
            try:
                result = np.ravel(self.function(arguments))
            except (ValueError, ArithmeticError):  # outside the domain
                result = np.full(len(out), math.nan)
        out[:] = np.r_[result.real, result.imag][: len(out)]
