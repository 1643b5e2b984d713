"""Digests of content, which agree between processes.

Things that differ never share a digest. Equal things may fail to, which costs only time.
"""

import dataclasses
import hashlib
import inspect
import sysconfig
import types
import uuid
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

import cvxpy as cp
import numpy as np

from tvopt.compiler.keys import STAMP
from tvopt.compiler.reader import atom_evaluated_by
from tvopt.methods.options import MethodOptions, options_of
from tvopt.packing import Field

# Metadata of a field that saved studies lack: the value at which it leaves their digests alone.
OMITTED_IF = "omitted_if"

# A digest holds the names of classes. These have moved, and keep the names in saved studies.
_SAVED_NAMES = {
    ("tvopt.jit.kernel", "Kernel"): ("tvopt.engine.kernel", "Kernel"),
    ("tvopt.compiler.reader", "_Numeric"): ("tvopt.compiler.constants", "Numeric"),
}

_ATOMIC = (type(None), type(...), bool, int, float, complex, str)
_LIBRARIES = (Path(__file__).parents[1], Path(sysconfig.get_path("stdlib")))


def digest(*values: Any) -> str:
    """A hash of the values' content, or a unique token if that cannot be read."""
    try:
        return _hash(values, {}).hex()[:32]
    except Exception:  # whatever keeps an object from being pickled
        return uuid.uuid4().hex


def _hash(value: Any, seen: dict[int, tuple[Any, bytes]]) -> bytes:
    names = type(value).__module__, type(value).__qualname__
    module, name = _SAVED_NAMES.get(names, names)
    state = hashlib.sha256(f"{module}.{name}:".encode())
    if type(value) in _ATOMIC:
        state.update(repr(value).encode())
    elif type(value) in (bytes, bytearray):
        state.update(value)
    elif type(value) is np.ndarray and not value.dtype.hasobject:
        state.update(f"{value.dtype}{value.shape}".encode() + value.tobytes())
    elif id(value) in seen:
        return seen[id(value)][1]
    else:
        seen[id(value)] = value, b"cycle %26d" % len(seen)  # for parts that lead back to it
        for part in _parts(value):
            state.update(_hash(part, seen))
        seen[id(value)] = value, state.digest()
    return state.digest()


def _parts(value: Any) -> list[Any]:
    """The values whose digests make up that of `value`."""
    if type(value) in (list, tuple):
        return list(value)
    if type(value) is dict:
        return [item for item in value.items() if type(item[0]) is not str or item[0] != STAMP]
    if type(value) in (set, frozenset):
        return sorted(map(digest, value))
    if isinstance(value, Field):  # CVXPY's ids and default names differ from build to build
        return [value.start, value.parts]
    if isinstance(value, types.CodeType):
        return [value.co_code, value.co_consts, value.co_names, value.co_varnames]
    if isinstance(value, types.FunctionType):
        return _function_parts(value)
    if isinstance(value, types.ModuleType | type):
        return _definition_parts(value)
    if isinstance(value, types.MethodType) and (atom := atom_evaluated_by(value)):
        return atom
    if isinstance(value, cp.Constant):
        return [value.value]
    if isinstance(value, MethodOptions) and type(value).__module__.startswith("tvopt."):
        return list(options_of(value).values())
    if dataclasses.is_dataclass(value) and type(value).__module__.startswith("tvopt."):
        # Not its cached properties, which depend on what it has been used for.
        return _fields(value)
    reduced = value.__reduce__() if isinstance(value, np.ufunc) else value.__reduce_ex__(4)
    if isinstance(reduced, str):
        return [getattr(value, "__module__", None), reduced, getattr(value, "__wrapped__", None)]
    return [list(part) if isinstance(part, Iterator) else part for part in reduced]


def _fields(value: Any) -> list[Any]:
    found = []
    for field in filter(lambda field: field.compare, dataclasses.fields(value)):
        content = getattr(value, field.name)
        if OMITTED_IF not in field.metadata or content != field.metadata[OMITTED_IF]:
            found.append(content)
    return found


def _function_parts(function: types.FunctionType) -> list[Any]:
    """What it captured, and a library's name for it or else its code and the globals it reads."""
    code = function.__code__
    parts = [function.__defaults__, function.__kwdefaults__]
    for cell in function.__closure__ or ():
        with suppress(ValueError):  # not assigned yet
            parts.append(cell.cell_contents)
    if _in_library(code.co_filename):
        return [*parts, function.__module__, function.__qualname__]
    scope = function.__globals__
    return [*parts, code, {name: scope[name] for name in _names(code) if name in scope}]


def _definition_parts(value: Any) -> list[Any]:
    """A library's module or class by its name, and the user's own by its content."""
    if isinstance(value, type) and (saved := _SAVED_NAMES.get((value.__module__, value.__name__))):
        return [*saved, saved[1]]
    module = inspect.getmodule(value)
    file = getattr(module, "__file__", None)
    if _in_library(file) if file else getattr(module, "__name__", None) != "__main__":
        return [getattr(value, name, None) for name in ("__module__", "__qualname__", "__name__")]
    members = vars(value).items()
    own = {name: each for name, each in members if inspect.isfunction(each) or name[:1] != "_"}
    return [getattr(value, "__bases__", None), own]


def _in_library(file: str) -> bool:
    path = Path(file)
    is_installed = not {"site-packages", "dist-packages"}.isdisjoint(path.parts)
    return is_installed or file.startswith("<frozen") or any(map(path.is_relative_to, _LIBRARIES))


def _names(code: types.CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _names(constant)
