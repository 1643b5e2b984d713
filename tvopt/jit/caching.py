"""Compiles entry points, or loads them from Numba's disk cache."""

import contextlib
import sys
from collections.abc import Callable
from typing import Any

import numba
from numba.core import event
from numba.core.caching import FunctionCache
from numba.core.ccallback import CFunc

from tvopt.errors import Error
from tvopt.jit.fingerprint import fingerprint

# Kernels allocate nothing, so reference counting is off. Sums may be reordered, which lets
# them vectorize, but NaN and infinity keep their meaning.
OPTIONS = {"_nrt": False, "error_model": "numpy", "fastmath": {"reassoc", "contract", "nsz"}}


def compile_entry(function: Callable[[Any], int], layout: str = "") -> Any:
    """Compiles a function of one table of words, through the disk cache if there can be one.

    `layout` describes the table.
    """
    if numba.config.DISABLE_JIT:
        raise Error(
            "tvopt runs on kernels that Numba compiles, and Numba's compiler is turned off. Unset "
            "NUMBA_DISABLE_JIT, or `disable_jit` in .numba_config.yaml, and start Python again."
        )
    # Numba names its cache files after the function.
    function.__qualname__ += "_" + fingerprint(function, f"{layout} {numba.config.BOUNDSCHECK}")
    signature = (numba.types.CPointer(numba.int64),), numba.int64
    compiled: Any = CFunc(function, signature, locals={}, options=dict(OPTIONS))
    with contextlib.suppress(RuntimeError):  # no folder is writable
        compiled._cache = _Cache(function)
    with event.install_listener("numba:compile", _Announcer()):
        compiled.compile()
    return compiled


class _Cache(FunctionCache):
    """A cache that is quick to open, and whose faults cost no more than a compilation."""

    def load_overload(self, signature: Any, context: Any) -> Any:
        # Numba's own method first imports its whole compiler, a fifth of a second.
        try:
            return self._load_overload(signature, context)
        except Exception:
            # Saving starts by reading the index, so a damaged one would stay for good.
            with contextlib.suppress(OSError):
                self.flush()
            return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        with contextlib.suppress(Exception):
            super().save_overload(signature, compiled)


class _Announcer(event.Listener):
    """Explains the wait, once, when a kernel is missing from the cache."""

    announced = False

    def on_start(self, _: Any) -> None:
        if not _Announcer.announced:
            _Announcer.announced = True
            print("tvopt: compiling kernels. They are cached for later runs.", file=sys.stderr)

    def on_end(self, _: Any) -> None:
        pass
