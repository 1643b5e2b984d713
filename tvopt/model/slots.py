"""The vector θ: the constant 1, the parameters' values, and numbers derived from them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from tvopt.engine import arithmetic
from tvopt.engine.program import Action, Instruction
from tvopt.jit.kernel import Floats, Indices, indices, kernel
from tvopt.model.affine import OFFSET, ONE, Affine
from tvopt.model.indexing import label_distinct
from tvopt.packing import Array, Packing

_PIECE = 2**18  # products formed at a time: each takes twenty numbers while it is being formed


@dataclass(frozen=True)
class Workspace:
    """Stands for a kernel's scratch array. Trackers share a model, so each use gets its own."""

    shape: tuple[int, ...]


@dataclass(frozen=True, eq=False)
class Derivation:
    """`action(θ[span], *operands)`, where an `Affine` operand is read from earlier slots."""

    span: slice
    action: Action
    operands: tuple[Any, ...]

    @property
    def inputs(self) -> Array:
        return np.concatenate([each.slots for each in self.operands if isinstance(each, Affine)])

    @property
    def keeps_infinity(self) -> bool:
        return self.action in (arithmetic.copy, sum_products)


class Slots:
    """Hands out slots. Deriving products and functions of parameters removes the need for DPP."""

    def __init__(self) -> None:
        self.count = 1
        self.derivations: list[Derivation] = []

    def allocate(self, size: int) -> int:
        self.count += size
        return self.count - size

    def derive(self, action: Action, size: int, *operands: Any) -> Affine:
        """A vector computed from arrays that have no unknowns."""
        if not any(isinstance(each, Affine) and each.has_slots for each in operands):
            return Affine.constant(_compute(action, size, operands, np.ones(1)))
        start = self.allocate(size)
        self.derivations.append(Derivation(slice(start, start + size), action, operands))
        return Affine.parameter(Packing.plain((size,)), start)

    def multiply(self, factor: Affine, other: Affine) -> Affine:
        """Entry by entry, for equal sizes. `factor` has no unknowns."""
        if not factor.has_slots and factor.size <= 4 * len(other.rows) + 64:
            dense = np.zeros(factor.size, dtype=factor.values.dtype)
            dense[factor.rows] = factor.values
            return other * dense
        rows = factor.support
        return self.product(factor, other, rows, rows, rows, other.shape)

    def product(
        self,
        factor: Affine,
        other: Affine,
        targets: Array,
        lefts: Array,
        rights: Array,
        shape: tuple[int, ...],
    ) -> Affine:
        """Entry `targets[k]` gains `factor[lefts[k]] * other[rights[k]]`."""
        if factor.is_complex and factor.has_slots:
            real, imag = (
                self.product(part, other, targets, lefts, rights, shape)
                for part in (factor.real, factor.imag)
            )
            return real + imag * 1j
        factor = self.monomials(factor)
        if factor.has_slots and len(targets) > _PIECE:
            pieces = [slice(start, start + _PIECE) for start in range(0, len(targets), _PIECE)]
            return Affine.total(
                [
                    self.product(factor, other, targets[k], lefts[k], rights[k], shape)
                    for k in pieces
                ]
            )
        chosen = factor[lefts]
        targets, rights = targets[chosen.rows], rights[chosen.rows]
        if not chosen.has_slots:
            return other.transformed(targets, rights, chosen.values, shape)

        owners, picks = other.summands(rights)
        rows, columns = targets[owners], other.columns[picks]
        first, second = chosen.slots[owners], other.slots[picks]
        values = chosen.values[owners] * other.values[picks]
        both = (first != ONE) & (second != ONE)
        result = Affine.of(
            shape, rows[~both], columns[~both], (first + second)[~both], values[~both]
        )
        for unit, part in ((1.0, values.real), (1j, values.imag)):
            kept = both & (part != 0)
            if kept.any():
                sums, leaders = label_distinct(rows[kept], columns[kept])
                slots = self._sum_products(sums, first[kept], second[kept], part[kept])
                result += Affine.of(shape, rows[kept][leaders], columns[kept][leaders], slots, unit)
        return result

    def monomials(self, affine: Affine) -> Affine:
        """The same array with at most one summand in each entry."""
        if (affine.rows[1:] > affine.rows[:-1]).all():
            return affine
        rows = affine.support
        copied = self.derive(arithmetic.copy, len(rows), affine[rows])
        return copied.moved(rows, affine.shape)

    def complete(self, theta: Array) -> Array:
        """θ with every derived slot computed from the parameters' slots."""
        theta = theta.copy() if self.derivations else theta
        for each in self.derivations:
            size = each.span.stop - each.span.start
            with np.errstate(all="ignore"):  # what is not finite is refused by name later
                theta[each.span] = _compute(each.action, size, each.operands, theta)
        return theta

    def downstream(self, marked: Array) -> Array:
        """The marked slots and all that are derived from them."""
        marked = marked.copy()
        for each in self.derivations:
            marked[each.span] = marked[each.inputs].any()
        return marked

    def upstream(self, marked: Array, only_infinite: bool = False) -> Array:
        """The marked slots and all that they come from, or that could make them infinite."""
        marked = marked.copy()
        for each in reversed(self.derivations):
            if marked[each.span].any() and (each.keeps_infinity or not only_infinite):
                marked[each.inputs] = True
        return marked

    def _sum_products(self, sums: Array, first: Array, second: Array, values: Array) -> Array:
        order, count = np.arange(len(sums)), int(sums.max()) + 1
        left = Affine.of(order.shape, order, OFFSET, first, values)
        right = Affine.of(order.shape, order, OFFSET, second, 1.0)
        return self.derive(sum_products, count, indices(sums), left, right).slots


def generic_slots(count: int) -> Array:
    """A θ with no coincidences: numbers that agree there agree for every θ."""
    theta = np.random.default_rng(0).uniform(0.5, 1.5, count)
    theta[ONE] = 1.0
    return theta


def bind_operands(operands: Sequence[Any], read: Callable[[Affine], Any]) -> list[Any]:
    """A derivation's operands as its action takes them."""

    def bind(operand: Any) -> Any:
        if isinstance(operand, Workspace):
            return np.zeros(operand.shape)
        return read(operand) if isinstance(operand, Affine) else operand

    return [bind(each) for each in operands]


@kernel
def sum_products(out: Floats, sums: Indices, left: Floats, right: Floats) -> None:
    for i in range(len(out)):
        out[i] = 0.0
    for k in range(len(sums)):
        out[sums[k]] += left[k] * right[k]


def _compute(action: Action, size: int, operands: Sequence[Any], theta: Array) -> Array:
    out = np.zeros(size)
    Instruction(action, out, *bind_operands(operands, lambda each: each.at(theta))).execute()
    return out
