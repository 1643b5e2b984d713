"""Variables and parameters: how they are packed, and what their attributes demand."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from tvopt.errors import ModelError
from tvopt.packing import Array, Packing


class Packed(NamedTuple):
    """The value of a real parameter with a sparsity pattern, as the entries on that pattern."""

    entries: Array


def packing_of(leaf: Any) -> Packing:
    """How a leaf's value is stored as a flat vector.

    A symmetric parameter is stored whole, so that its values are used as they come.
    """
    attributes = leaf.attributes
    mirrored = isinstance(leaf, cp.Variable) and any(
        attributes[name] for name in ("symmetric", "PSD", "NSD", "hermitian")
    )
    if attributes["diag"]:
        pattern = np.arange(leaf.shape[0]) * (leaf.shape[0] + 1)
    elif leaf.sparse_idx is not None:
        pattern = np.ravel_multi_index(leaf.sparse_idx, leaf.shape)
    elif mirrored or leaf.is_complex():
        pattern = np.arange(leaf.size)
    else:
        return Packing.plain(leaf.shape)

    units: list[complex] = [] if leaf.is_imag() else [1.0]
    if leaf.is_complex():
        units.append(1j)
    if mirrored:
        return triangle_packing(leaf.shape, units)
    count = len(units) * len(pattern)
    weights = np.repeat(units, len(pattern))
    return Packing(leaf.shape, count, np.tile(pattern, len(units)), np.arange(count), weights)


def triangle_packing(shape: tuple[int, ...], units: Iterable[complex] = (1.0,)) -> Packing:
    """Symmetric matrices by their upper triangles, or Hermitian ones with the units 1 and i."""
    index = np.arange(np.prod(shape)).reshape(-1, shape[-1], shape[-1])
    parts = []
    size = 0
    for unit in units:
        i, j = np.triu_indices(shape[-1], k=int(unit == 1j))
        sources = size + np.arange(len(index) * len(i))
        weights = unit * np.tile(np.where(i == j, 0.5, np.sqrt(0.5)), len(index))
        parts += [(index[:, i, j].ravel(), sources, weights)]
        parts += [(index[:, j, i].ravel(), sources, weights.conj())]
        size += len(sources)
    return Packing(shape, size, *map(np.concatenate, zip(*parts, strict=True)))


def attributes_of(leaf: Any) -> dict[str, Any]:
    """The attributes as CVXPY applies them, with bounds that were assigned later.

    Those count on a variable only if it was made with bounds.
    """
    attributes = dict(leaf.attributes)
    is_assigned = leaf.bounds is not None and leaf.bounds is not attributes["bounds"]
    if is_assigned and not has_idle_bounds(leaf):
        try:
            # Older releases of CVXPY write into the pair.
            attributes["bounds"] = leaf._ensure_valid_bounds(list(leaf.bounds))
        except (TypeError, ValueError) as refusal:
            raise ModelError(f"The bounds of {leaf.name()} are unusable: {refusal}") from None
    return attributes


def has_idle_bounds(leaf: Any) -> bool:
    """Whether the leaf was assigned bounds that CVXPY passes over."""
    is_undeclared = isinstance(leaf, cp.Variable) and leaf.attributes["bounds"] is None
    return is_undeclared and leaf.bounds is not None


def bounds_of(variable: Any) -> Iterator[tuple[float, Any]]:
    """Pairs that say `sign * (variable - bound) <= 0`."""
    attributes = attributes_of(variable)
    if attributes["nonneg"] or attributes["pos"]:
        yield -1.0, cp.Constant(0.0)
    if attributes["nonpos"] or attributes["neg"]:
        yield 1.0, cp.Constant(0.0)
    for sign, bound in zip((-1.0, 1.0), attributes["bounds"] or (), strict=False):
        if isinstance(bound, cp.Expression) or sp.issparse(bound) or np.isfinite(bound).any():
            yield sign, cp.Expression.cast_to_const(bound)


def value_of(parameter: Any) -> Any:
    return parameter.value if parameter.sparse_idx is None else parameter.value_sparse


def given_value(parameter: Any) -> Any:
    """The value in the form that a tracker takes most quickly."""
    if parameter.sparse_idx is None:
        return parameter.value
    entries = parameter._value
    is_packed = entries is not None and not parameter.is_complex()
    return Packed(entries) if is_packed else parameter.value_sparse


def store(leaf: Any, packing: Packing, flat: Array) -> None:
    """Gives a leaf a value without CVXPY's checks, which an iterate need not pass."""
    if leaf.sparse_idx is None:
        leaf.save_value(packing.unpack(flat))
        return
    entries, sources, weights = packing.triplets()
    count = len(leaf.sparse_idx[0])
    data = (weights * flat[sources]).reshape(len(entries) // count, count).sum(axis=0)
    leaf.save_value(sp.coo_array((data, leaf.sparse_idx), leaf.shape), sparse_path=True)


@contextmanager
def preserved(leaves: Sequence[Any]) -> Iterator[None]:
    """Puts the leaves' values back afterwards."""
    values = [leaf._value for leaf in leaves]
    try:
        yield
    finally:
        for leaf, value in zip(leaves, values, strict=True):
            leaf._value = value


def packed_value(variable: Any, packing: Packing) -> Array:
    """A solved variable's value, packed."""
    return packing.pack(value_of(variable))
