"""How an array of any shape and structure is stored as a flat vector of real numbers."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

Array = NDArray[Any]

_LONG = 10_000  # entries


@dataclass(frozen=True, eq=False)
class Packing:
    """Entry `entries[k]` of the array (in C order) gains `weights[k] * flat[sources[k]]`.

    Without those three, the flat vector is the array itself. The map is an isometry, so
    norms agree on both sides and packing is its adjoint. Complex weights give complex arrays.
    """

    shape: tuple[int, ...]
    size: int
    entries: Array | None = None
    sources: Array | None = None
    weights: Array | None = None

    @classmethod
    def plain(cls, shape: tuple[int, ...]) -> "Packing":
        return cls(shape, math.prod(shape))

    @property
    def is_plain(self) -> bool:
        return self.entries is None

    @property
    def is_complex(self) -> bool:
        return self.weights is not None and np.iscomplexobj(self.weights)

    def triplets(self) -> tuple[Array, Array, Array]:
        """The entries, sources and weights, also of a plain packing."""
        if self.entries is None or self.sources is None or self.weights is None:
            return np.arange(self.size), np.arange(self.size), np.ones(self.size)
        return self.entries, self.sources, self.weights

    def unpack(self, flat: Array) -> Array:
        """A new array from the last axis of `flat`; leading axes are kept."""
        shape = flat.shape[:-1] + self.shape
        if self.is_plain:
            return flat.reshape(shape).copy()
        entries, sources, weights = self.triplets()
        spread = sp.coo_array((weights, (entries, sources)), (math.prod(self.shape), self.size))
        return (spread @ flat.reshape(-1, self.size).T).T.reshape(shape)

    def pack(self, value: Any) -> Array:
        """The flat vector nearest to `value`, a dense or sparse array of this shape."""
        if self.is_plain:
            dense = value.toarray() if sp.issparse(value) else value
            return np.array(dense, dtype=float, order="C").reshape(self.size)
        entries, sources, weights = self.triplets()
        if sp.issparse(value) and len(self.shape) == 2:
            picked = sp.csr_array(value)[np.unravel_index(entries, self.shape)]
        else:
            picked = np.ravel(value.toarray() if sp.issparse(value) else value)[entries]
        return np.bincount(sources, (weights.conj() * picked).real, self.size).astype(float)


@dataclass(frozen=True, eq=False)
class Field:
    """Where a variable, a parameter or a constraint's multiplier lies in a flat vector.

    `key` is the CVXPY object's id. A cone's multiplier has several parts, one after another.
    """

    key: int
    name: str
    start: int
    parts: tuple[Packing, ...]

    @property
    def size(self) -> int:
        return sum(part.size for part in self.parts)

    @property
    def span(self) -> slice:
        return slice(self.start, self.start + self.size)

    def pack(self, value: Any) -> Array:
        """The numbers of a value given as `read` returns it."""
        values = [value] if len(self.parts) == 1 else value
        packed = [part.pack(each) for part, each in zip(self.parts, values, strict=False)]
        return np.concatenate([np.zeros(0), *packed])

    def read(self, flat: Array) -> Any:
        """A copy of the value in `flat[..., span]`: an array, or a list of them for a cone."""
        values = []
        start = self.start
        for part in self.parts:
            values.append(part.unpack(flat[..., start : start + part.size]))
            start += part.size
        return values[0] if len(values) == 1 else values


def fixed(array: Array) -> Array:
    """A read-only view, with the promise that no kernel writes to it. A batch keeps one for all."""
    view = array.view()
    view.flags.writeable = False
    return view


def repeated(number: float, count: int) -> Array:
    """A vector for reading. If it is long, the number is stored once."""
    return np.broadcast_to(number, count) if count > _LONG else np.array(number).repeat(count)


def compact(numbers: Array) -> Array:
    """The same vector for reading. If it is long and its entries agree, one of them is stored."""
    if len(numbers) > _LONG and (numbers == numbers[0]).all():
        return np.broadcast_to(numbers[0], numbers.shape)
    return numbers
