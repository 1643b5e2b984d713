"""A digest of all that goes into a function's machine code.

Numba's cache watches only the file that defines a function. Its callees, intrinsics and constants
are compiled into it too, wherever they come from.
"""

import hashlib
import inspect
from collections.abc import Iterator
from functools import cache
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any

import numpy as np

# These hold the compiler's options and the calling convention.
_ENGINE = [str(Path(__file__).with_name(name)) for name in ("caching.py", "kernel.py")]
_PLAIN = bool, int, float, complex, str, bytes, np.generic


def fingerprint(function: Any, context: str = "") -> str:
    """Covers the code as it was imported, since its files may have been replaced by now."""
    packages = {"tvopt", _package(function.__module__)}
    parts = [*map(_file_digest, _ENGINE), *_parts(function, (), packages, set())]
    return hashlib.sha256(b"\0".join([context.encode(), *parts])).hexdigest()[:16]


def _parts(
    value: Any, names: tuple[str, ...], packages: set[str], seen: set[Any]
) -> Iterator[bytes]:
    """`names` are those that the code which refers to `value` could look up in it."""
    if isinstance(value, _PLAIN):
        yield repr(value).encode()
    elif isinstance(value, np.ndarray):
        yield repr((value.dtype, value.shape)).encode() + value.tobytes()
    elif isinstance(value, tuple):
        for item in value:
            yield from _parts(item, names, packages, seen)
    elif isinstance(value, CodeType):
        yield value.co_code
        yield from _parts((value.co_names, value.co_consts), names, packages, seen)
    elif isinstance(value, ModuleType | type):
        module = value.__name__ if isinstance(value, ModuleType) else value.__module__
        if _package(module) in packages and (value, names) not in seen:
            seen.add((value, names))
            yield from _parts(tuple(map(vars(value).get, names)), names, packages, seen)
    elif callable(value):
        function = inspect.unwrap(value)  # Numba's dispatchers and intrinsics are wrappers
        is_ours = isinstance(function, FunctionType) and _package(function.__module__) in packages
        if is_ours and function not in seen:
            seen.add(function)
            yield _file_digest(function.__code__.co_filename)
            names = _names(function.__code__)
            yield from _parts(_references(function, names), names, packages, seen)


def _references(function: FunctionType, names: tuple[str, ...]) -> tuple[Any, ...]:
    enclosed = [cell.cell_contents for cell in function.__closure__ or ()]
    named = map(function.__globals__.get, names)
    return function.__code__, function.__defaults__, *enclosed, *named


def _names(code: CodeType) -> tuple[str, ...]:
    nested = [each for each in code.co_consts if isinstance(each, CodeType)]
    return code.co_names + tuple(name for each in nested for name in _names(each))


def _package(module: str | None) -> str:
    return (module or "").partition(".")[0]


@cache
def _file_digest(path: str) -> bytes:
    try:
        return hashlib.sha256(Path(path).read_bytes()).digest()
    except OSError:  # in an archive or a notebook
        return b""
