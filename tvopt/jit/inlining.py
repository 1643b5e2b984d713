"""Routines that become part of their callers."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
import numpy as np

from tvopt.jit.caching import OPTIONS

F = TypeVar("F", bound=Callable[..., Any])


def inlined(function: F) -> F:
    """For an inner loop's routine on bundles, where a call would copy seven words an array."""
    options = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True, "forceinline": True}
    return cast(F, numba.njit(**options, **OPTIONS)(function))


@inlined
def signed(index: Any) -> int:
    """Numba takes the sum of an unsigned and a signed integer for a float."""
    return int(np.int64(index))
