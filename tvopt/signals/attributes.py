"""What a CVXPY parameter's attributes demand of its values."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from tvopt.packing import Array, Packing, compact
from tvopt.signals.entries import first_index

# CVXPY's own tolerances, so that what a model accepts in a loop of solves is accepted here.
TOLERANCE = 1e-10
_EIGENVALUE_TOLERANCE = 1e-8
# A matrix with large entries is also allowed their rounding.
_RELATIVE_TOLERANCE = 1e-13


class Fault(NamedTuple):
    """Sample number `sample` of a block should have been `expected`, but had `found`.

    `entry` is the index at fault, if there is a single one, and `suffix` is said after it.
    """

    sample: int
    expected: str
    found: str
    entry: tuple[int, ...] = ()
    suffix: str = ""


# Takes dense values with the samples on the first axis, and returns the first fault.
Check = Callable[[Array], Fault | None]


class Limits:
    """The entrywise demands on a flat value: `lower <= flat <= upper`, which NaN fails."""

    def __init__(self, attributes: dict[str, Any], packing: Packing, may_be_infinite: Array):
        self._attributes = attributes
        self._packing = packing
        self.upper = np.where(may_be_infinite, np.inf, np.finfo(float).max)
        self.lower = -self.upper
        if packing.is_complex:
            return
        lower, upper = attributes.get("bounds") or (-np.inf, np.inf)
        self._least, self._most = self._flatten(lower), self._flatten(upper)
        if _declared(attributes, "nonneg", "pos"):
            self._least = np.maximum(self._least, 0.0)
        if _declared(attributes, "nonpos", "neg"):
            self._most = np.minimum(self._most, 0.0)
        self.lower = compact(np.maximum(self.lower, self._least - TOLERANCE))
        self.upper = compact(np.minimum(self.upper, self._most + TOLERANCE))

    def fault(self, flat: Array) -> Fault | None:
        is_within = (self.lower <= flat) & (flat <= self.upper)
        if is_within.all():
            return None
        k = int(is_within.argmin())
        entries, sources, _ = self._packing.triplets()
        index = np.unravel_index(entries[np.argmax(sources == k)], self._packing.shape)
        return Fault(0, self._demand(k, flat[k]), _number(flat[k]), tuple(map(int, index)))

    def _demand(self, k: int, entry: float) -> str:
        if np.isnan(entry):
            return "numbers"
        if self._packing.is_complex or self._least[k] <= entry <= self._most[k]:
            return "finite values"
        signs = ("nonneg", "pos") if entry < 0 else ("nonpos", "neg")
        if entry != 0 and (sign := _declared(self._attributes, *signs)):
            return f"values {'≥' if entry < 0 else '≤'} 0 ({sign}=True)"
        return f"values within the bounds [{self._least[k]}, {self._most[k]}]"

    def _flatten(self, bound: Any) -> Array:
        if not sp.issparse(bound) and np.ndim(bound) == 0:
            return np.broadcast_to(float(bound), self._packing.size)
        return self._packing.pack(bound)


def structure_checks(attributes: dict[str, Any], packing: Packing) -> list[Check]:
    """The demands that limits on the flat vector cannot express."""
    checks: list[Check] = []
    definite = _declared(attributes, "PSD", "NSD")
    if definite or packing.is_complex:
        checks.append(_check_finite)
    if attributes.get("imag"):
        checks.append(_check_imaginary)
    for kind in ("boolean", "integer"):
        if (where := attributes.get(kind, False)) is not False:
            is_whole = np.zeros(packing.shape or (1,), dtype=bool)
            is_whole[where] = True
            checks.append(partial(_check_whole, kind, is_whole.reshape(packing.shape)))
    if mirrored := _declared(attributes, "symmetric", "hermitian", "PSD", "NSD"):
        checks.append(partial(_check_mirrored, mirrored))
    if definite:
        checks.append(partial(_check_definite, definite))
    if pattern := _declared(attributes, "diag", "sparsity"):
        checks.append(partial(_check_pattern, pattern, packing))
    return checks


def first_fault(checks: list[Check], block: Array) -> Fault | None:
    """The fault in the earliest sample. Each check sees only what passed those before it."""
    fault = None
    for check in checks:
        if len(block) and (earlier := check(block)):
            fault = earlier
            block = block[: earlier.sample]
    return fault


def is_only_pattern(checks: list[Check]) -> bool:
    """Whether `sparse_fault` can stand in for `checks`."""
    return [getattr(check, "func", None) for check in checks] == [_check_pattern]


def sparse_fault(attributes: dict[str, Any], packing: Packing, value: Any) -> Fault | None:
    """Check a sparse value against the pattern without making it dense."""
    value = sp.coo_array(value, copy=True)
    value.sum_duplicates()
    is_off = ~np.isin(np.ravel_multi_index(value.coords, value.shape), packing.triplets()[0])
    is_bad = is_off & ~(np.abs(value.data) <= TOLERANCE)
    if not is_bad.any():
        return None
    k = int(is_bad.argmax())
    expected = _PATTERNS["diag" if attributes.get("diag") else "sparsity"]
    return Fault(0, expected, _number(value.data[k]), tuple(axis[k] for axis in value.coords))


_PATTERNS = {"diag": "a diagonal matrix (diag=True)", "sparsity": "zeros outside its sparsity"}


def _declared(attributes: dict[str, Any], *names: str) -> str | None:
    return next((name for name in names if attributes.get(name)), None)


def _number(entry: Any) -> str:
    return "NaN" if np.isnan(entry) else str(entry)


def entry_fault(block: Array, is_bad: Array, expected: str) -> Fault | None:
    """The fault of the first bad entry of `block`, if any."""
    if not is_bad.any():
        return None
    index = first_index(is_bad)
    return Fault(index[0], expected, _number(block[index]), index[1:])


def _check_finite(block: Array) -> Fault | None:
    return entry_fault(block, ~np.isfinite(block), "finite values")


def _check_imaginary(block: Array) -> Fault | None:
    return entry_fault(block, np.abs(block.real) > TOLERANCE, "imaginary values (imag=True)")


def _check_whole(kind: str, is_whole: Array, block: Array) -> Fault | None:
    nearest = np.round(np.clip(block, 0, 1) if kind == "boolean" else block)
    is_bad = is_whole & ~np.isclose(block, nearest, rtol=0, atol=TOLERANCE)
    expected = "0 or 1" if kind == "boolean" else "whole numbers"
    return entry_fault(block, is_bad, f"{expected} ({kind}=True)")


def _check_pattern(kind: str, packing: Packing, block: Array) -> Fault | None:
    is_off = np.ones(packing.shape, dtype=bool)
    is_off.flat[packing.triplets()[0]] = False
    return entry_fault(block, is_off & ~(np.abs(block) <= TOLERANCE), _PATTERNS[kind])


def _tolerances(block: Array, absolute: float) -> Array:
    """A tolerance for each matrix of `block`."""
    largest = np.abs(block).max(axis=(-2, -1), keepdims=True, initial=0, where=np.isfinite(block))
    return np.maximum(absolute, _RELATIVE_TOLERANCE * block.shape[-1] * largest)


def _check_mirrored(kind: str, block: Array) -> Fault | None:
    mirror = block.mT if kind == "symmetric" else block.mT.conj()
    if np.array_equal(block, mirror):
        return None
    absolute = _EIGENVALUE_TOLERANCE if kind in ("PSD", "NSD") else TOLERANCE
    with np.errstate(invalid="ignore"):
        is_bad = np.abs(block - mirror) > 2 * _tolerances(block, absolute)
    adjective = "Hermitian" if kind == "hermitian" else "symmetric"
    fault = entry_fault(block, is_bad, f"a {adjective} matrix ({kind}=True)")
    if fault is None:
        return None
    opposite = block.mT[first_index(is_bad)]
    return fault._replace(suffix=f" and {opposite} across the diagonal")


def _check_definite(kind: str, block: Array) -> Fault | None:
    # A held table repeats its rows, and one factorization serves them all.
    flat = block.reshape(len(block), -1)
    samples = np.flatnonzero(np.append(True, (flat[1:] != flat[:-1]).any(axis=1)))
    sign = 1 if kind == "PSD" else -1
    matrices = sign * block[samples]
    tolerances = _tolerances(matrices, _EIGENVALUE_TOLERANCE)
    try:
        np.linalg.cholesky(matrices + tolerances * np.eye(block.shape[-1]))
    except np.linalg.LinAlgError:
        least = np.linalg.eigvalsh(matrices)[..., 0]
        is_bad = least < -tolerances[..., 0, 0]
        if is_bad.any():
            index = first_index(is_bad)
            side = "positive" if kind == "PSD" else "negative"
            expected = f"a {side} semidefinite matrix ({kind}=True)"
            return Fault(
                int(samples[index[0]]), expected, f"the eigenvalue {sign * least[index]:g}"
            )
    return None
