"""Affine atoms. Those that only rearrange entries are read off CVXPY's own `numeric`."""

from collections.abc import Callable
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.atoms.affine.add_expr import AddExpression
from cvxpy.atoms.affine.binary_operators import DivExpression, MulExpression
from cvxpy.atoms.affine.concatenate import Concatenate
from cvxpy.atoms.affine.diag import diag_mat, diag_vec
from cvxpy.atoms.affine.hstack import Hstack
from cvxpy.atoms.affine.index import index, special_index
from cvxpy.atoms.affine.promote import Promote
from cvxpy.atoms.affine.sum import Sum
from cvxpy.atoms.affine.unary_operators import NegExpression
from cvxpy.atoms.affine.vstack import Vstack
from cvxpy.atoms.affine.wraps import Wrap

from tvopt.compiler.reader import Reader
from tvopt.engine import arithmetic
from tvopt.model.affine import Affine
from tvopt.model.indexing import expand_ranges
from tvopt.packing import Array

_LARGEST_EXPANSION = 2_000_000  # summands that a product of small factors may have
_LONGEST_CUMSUM = 1000


def reduction_groups(atom: Any, shape: tuple[int, ...], entries: Array) -> Array:
    """Where these entries of the argument of a reduction along `atom.axis` end up."""
    axis = getattr(atom, "axis", None)
    reduced = range(len(shape)) if axis is None else np.atleast_1d(axis) % max(len(shape), 1)
    kept = [each for each in range(len(shape)) if each not in reduced]
    if not kept:
        return np.zeros_like(entries)
    position = np.unravel_index(entries, shape)
    return np.ravel_multi_index([position[k] for k in kept], [shape[k] for k in kept])


def total(reader: Reader, atom: Any, x: Affine, *_: Affine) -> Affine:
    """The sum of x along the atom's axis."""
    return x.moved(reduction_groups(atom, x.shape, x.rows), atom.shape)


def times(reader: Reader, left: Affine, right: Affine, shape: tuple[int, ...]) -> Affine:
    """The product entry by entry, with broadcasting. One side has no unknowns."""
    factor, other = (right, left) if _is_factor(right, left) else (left, right)
    if other.size == 1 < factor.size and not other.has_unknowns:
        factor, other = other, factor
    other = other.broadcast(shape)
    if factor.size != 1:
        return reader.slots.multiply(factor.broadcast(shape), other)
    if not factor.has_slots:
        return other * factor.values.sum()
    rows = other.support
    return reader.slots.product(factor, other, rows, np.zeros_like(rows), rows, shape)


def matmul(reader: Reader, left: Affine, right: Affine) -> Affine:
    """NumPy's matrix product, of vectors, matrices and equal stacks of them, as a flat array."""
    size = left.size // left.shape[-1] * (right.shape[-1] if len(right.shape) > 1 else 1)
    on_right = _is_factor(right, left)
    factor, other = (right, left) if on_right else (left, right)
    targets, factors, sources = _pairings(left, right, on_right)
    if factor.has_slots or other.has_slots:
        count = other.count_summands(sources)
        moving = factor.has_slots or other.linear.has_slots or not other.has_unknowns
        if moving and count > _LARGEST_EXPANSION + 8 * (sources.size + len(other.rows)):
            if not other.has_unknowns:
                return reader.compute(numpy_matmul, (size,), left, right)
            other = reader.lift(other)
    return reader.slots.product(factor, other, targets, factors, sources, (size,))


def _pairings(left: Affine, right: Affine, on_right: bool) -> tuple[Array, Array, Array]:
    """For each product of two entries: its place in the result, the factor and the other side."""
    inner = left.shape[-1]
    width = right.shape[-1] if len(right.shape) > 1 else 1
    height = left.shape[-2] if len(left.shape) > 1 else 1
    lefts = left.support
    rights = right.support
    # Two entries meet where they agree in the matrix of the stack and in the inner index.
    left_keys, right_keys = lefts // (height * inner) * inner + lefts % inner, rights // width
    if on_right:
        j, i = _matches(right_keys, left_keys)
    else:
        i, j = _matches(left_keys, right_keys)
    lefts, rights = lefts[i], rights[j]
    targets = lefts // inner * width + rights % width
    return (targets, rights, lefts) if on_right else (targets, lefts, rights)


def _matches(keys: Array, others: Array) -> tuple[Array, Array]:
    """All pairs of positions that hold equal numbers."""
    counts = np.bincount(others, minlength=keys.max(initial=0) + 1)
    owners, picks = expand_ranges((counts.cumsum() - counts)[keys], counts[keys])
    return owners, others.argsort(kind="stable")[picks]


def numpy_matmul(arguments: list[Array]) -> Array:
    return arguments[0] @ arguments[1]


def _is_factor(candidate: Affine, other: Affine) -> bool:
    """Whether `candidate` should be the coefficient in its product with `other`."""
    if candidate.has_unknowns or other.has_unknowns:
        return not candidate.has_unknowns
    return other.has_slots and not candidate.has_slots


def operands(atom: Any) -> list[Any]:
    """The arguments. A scalar factor is left as it is, since the other one may be sparse."""
    if not isinstance(atom, cp.multiply | DivExpression):
        return atom.args
    return [each.args[0] if isinstance(each, Promote) else each for each in atom.args]


def _matmul(reader: Reader, atom: Any, left: Affine, right: Affine) -> Affine:
    if not left.shape or not right.shape:
        return times(reader, left, right, atom.shape)
    if len(left.shape) > 2 or len(right.shape) > 2:
        batch = np.broadcast_shapes(left.shape[:-2], right.shape[:-2])
        left = left.broadcast(batch + (1, *left.shape)[-2:])
        right = right.broadcast(batch + (*right.shape[-2:], 1)[:2])
    return matmul(reader, left, right)


def _divide(reader: Reader, atom: Any, top: Affine, bottom: Affine) -> Affine:
    if bottom.is_complex:
        conjugate = bottom.with_values(bottom.values.conj())
        top = times(reader, top, conjugate, atom.shape)
        bottom = times(reader, bottom, conjugate, bottom.shape).real
    inverse = reader.slots.derive(arithmetic.reciprocal, bottom.size, bottom)
    return times(reader, top, inverse.reshaped(*bottom.shape), atom.shape)


def _bilinear(
    reader: Reader, left: Affine, right: Affine, place: Callable[[Array, Array], Array], size: int
) -> Affine:
    """Every entry of one side times every entry of the other, added up where `place` says."""
    i, j = (each.ravel() for each in np.meshgrid(left.support, right.support))
    if _is_factor(right, left):
        return reader.slots.product(right, left, place(i, j), j, i, (size,))
    return reader.slots.product(left, right, place(i, j), i, j, (size,))


def _kron(reader: Reader, atom: Any, left: Affine, right: Affine) -> Affine:
    def place(i: Array, j: Array) -> Array:
        (a, b), (c, d) = np.divmod(i, left.shape[1]), np.divmod(j, right.shape[1])
        return (a * right.shape[0] + c) * atom.shape[1] + b * right.shape[1] + d

    return _bilinear(reader, left, right, place, atom.size)


def _cumsum(reader: Reader, atom: Any, x: Affine) -> Affine:
    index = np.arange(x.size).reshape(-1 if atom.axis is None or not x.shape else x.shape)
    index = np.moveaxis(index, atom.axis or 0, 0).reshape(index.shape[atom.axis or 0], -1)
    if len(index) <= _LONGEST_CUMSUM:
        later, earlier = np.tril_indices(len(index))
        targets, sources = index[later].ravel(), index[earlier].ravel()
        return x.transformed(targets, sources, np.ones(len(targets)), atom.shape)
    if not x.has_unknowns:
        return reader.compute(atom.numeric, atom.shape, x)
    sums = reader.unknowns_like(x)
    reader.require_zero(sums - sums[index[:-1].ravel()].placed(index[1:].ravel(), x.shape) - x)
    return sums


def _rearrange(reader: Reader, atom: Any, *arguments: Affine) -> Affine:
    """An atom that only moves entries: it is applied to their positions, to see where they go."""
    stops = np.cumsum([each.size for each in arguments])
    numbers = reader.counting(stops[-1])
    labels = [
        numbers[stop - each.size : stop].reshape(each.shape)
        for each, stop in zip(arguments, stops, strict=True)
    ]
    chosen = np.asarray(atom.numeric(labels)).astype(int)
    return (arguments[0] if len(arguments) == 1 else Affine.stack(arguments))[chosen]


def _transpose(reader: Reader, atom: Any, x: Affine) -> Affine:
    if len(x.shape) != 2 or atom.axes not in (None, (1, 0), [1, 0]):
        return _rearrange(reader, atom, x)
    i, j = np.divmod(x.rows, x.shape[1])
    return x.moved(j * x.shape[0] + i, atom.shape)


def _diagonal_matrix(reader: Reader, atom: Any, x: Affine) -> Affine:
    i, j = x.rows + max(-atom.k, 0), x.rows + max(atom.k, 0)
    return x.moved(i * atom.shape[1] + j, atom.shape)


def _trace(reader: Reader, atom: Any, x: Affine) -> Affine:
    stack, within = np.divmod(x.rows, x.shape[-1] ** 2)
    on_diagonal = within % (x.shape[-1] + 1) == 0
    return x.with_values(x.values * on_diagonal).moved(stack[on_diagonal], atom.shape)


def _convolve(reader: Reader, atom: Any, left: Affine, right: Affine) -> Affine:
    return _bilinear(reader, left, right, np.add, atom.size)


_REARRANGING = (
    *(index, special_index, cp.reshape, Promote, cp.broadcast_to),
    *(Hstack, Vstack, Concatenate, diag_mat, cp.upper_tri),
)

RULES: dict[type, Callable[..., Affine]] = {
    AddExpression: lambda _, atom, *xs: Affine.total([x.broadcast(atom.shape) for x in xs]),
    NegExpression: lambda _, atom, x: -x,
    Wrap: lambda _, atom, x: x,
    cp.real: lambda _, atom, x: x.real,
    cp.imag: lambda _, atom, x: x.imag,
    cp.conj: lambda _, atom, x: x.with_values(x.values.conj()),
    Sum: total,
    cp.Trace: _trace,
    cp.cumsum: _cumsum,
    cp.multiply: lambda reader, atom, left, right: times(reader, left, right, atom.shape),
    MulExpression: _matmul,
    DivExpression: _divide,
    cp.kron: _kron,
    cp.conv: _convolve,
    cp.convolve: _convolve,
    cp.transpose: _transpose,
    diag_vec: _diagonal_matrix,
    **dict.fromkeys(_REARRANGING, _rearrange),
}
