"""Parameters that stand for the constants in which models of one outline differ."""

from collections.abc import Callable
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from tvopt.compiler.definiteness import settle_definiteness
from tvopt.compiler.leaves import Packed
from tvopt.packing import Array

SIGNS = "is_nonneg", "is_nonpos"


class MovingConstant(cp.Parameter):
    """Stands for a constant, and notes what CVXPY's rules and the compiler have assumed of it.

    They learn its sign, symmetry or definiteness only by asking, and `grants` answers. A constant
    can take its place if every claim that was granted is true of that constant too.

    Attributes:
        pattern: The flat positions of the entries that may be nonzero; None for all.
    """

    def __init__(self, like: Any, pattern: Array | None, grants: Callable[[str], bool]) -> None:
        self.pattern = pattern
        self.claims: set[str] = set()
        self._grants: Callable[[str], bool] | None = grants
        sparsity = False if pattern is None else np.unravel_index(pattern, like.shape)
        super().__init__(like.shape, complex=like.is_complex(), sparsity=sparsity)

    def seal(self) -> None:
        """From here on it makes no new claim."""
        self._grants = None

    def value_for(self, constant: Any) -> Any:
        """The constant's value as a tracker takes it, or None if this cannot stand for it."""
        if not all(holds(claim, constant) for claim in self.claims):
            return None
        value = constant.value
        if self.pattern is None:
            return value if type(value) is np.ndarray else value.toarray()
        positions, entries = nonzeros(value)
        places = self.pattern.searchsorted(positions)
        if (self.pattern.take(places, mode="clip") != positions).any():
            return None
        return Packed(np.bincount(places, entries, len(self.pattern)))

    def is_nonneg(self) -> bool:
        return self._claim("is_nonneg")

    def is_nonpos(self) -> bool:
        return self._claim("is_nonpos")

    def is_symmetric(self) -> bool:
        return self._claim("is_symmetric")

    def is_hermitian(self) -> bool:
        return self._claim("is_hermitian")

    def is_psd(self) -> bool:
        return self._claim("is_psd")

    def is_nsd(self) -> bool:
        return self._claim("is_nsd")

    def _claim(self, claim: str) -> bool:
        if claim not in self.claims and self._grants is not None and self._grants(claim):
            self.claims.add(claim)
        return claim in self.claims


def holds(claim: str, constant: Any) -> bool:
    """What the constant's method of that name says."""
    if claim in ("is_psd", "is_nsd"):
        settle_definiteness(constant)
    elif claim in SIGNS and constant.shape == () and constant.value.dtype.kind == "f":
        number = float(constant.value)  # CVXPY takes fifty times as long
        return number >= 0 if claim == "is_nonneg" else number <= 0
    return bool(getattr(constant, claim)())


def nonzeros(value: Any) -> tuple[Array, Array]:
    """The flat positions of the entries that are not zero, and those. Repeats add up."""
    if not sp.issparse(value):
        positions = np.flatnonzero(value)
        return positions, value.ravel()[positions]
    if value.format == "csc":
        coordinates = value.indices, np.repeat(np.arange(value.shape[1]), np.diff(value.indptr))
    else:
        value = value.tocoo()
        coordinates = value.coords
    kept = value.data != 0
    return np.ravel_multi_index(coordinates, value.shape)[kept], value.data[kept]


def are_equal(first: Any, second: Any) -> bool:
    """Of two constants' values of one shape and format. It may miss that they are."""
    if type(first) is np.ndarray:
        return first.tobytes() == second.tobytes()
    if first.format == second.format == "csc":
        parts = "data", "indices", "indptr"
        return all(are_equal(getattr(first, part), getattr(second, part)) for part in parts)
    return all(map(are_equal, nonzeros(first), nonzeros(second)))
