"""Kernels: small Numba functions that share one calling convention.

A kernel is an ordinary function whose annotations give the types of its operands. Its
compiled entry point takes one pointer to a table with three words an operand: an address
and two dimensions. Programs can therefore chain any kernels with no further compilation,
and only the kernels that a model needs are ever compiled or loaded from the disk cache.
"""

import ctypes
import inspect
import itertools
import types
from collections.abc import Callable, Iterator, Sequence
from functools import cache, cached_property, update_wrapper
from typing import Annotated, Any, TypeVar, cast

import numba
import numpy as np
from numba.core import cgutils
from numba.extending import intrinsic
from numpy.typing import NDArray

from tvopt.jit.caching import OPTIONS, compile_entry
from tvopt.jit.record import Record

Floats = Annotated[NDArray[np.float64], 1]
Grid = Annotated[NDArray[np.float64], 2]
# Unsigned, which spares every indexed access Numba's test for a negative index.
Indices = Annotated[NDArray[np.uint32], 1]

WORDS = 3

_NUMBA_TYPES = {
    Floats: numba.float64[::1],
    Grid: numba.float64[:, ::1],
    Indices: numba.uint32[::1],
    float: numba.float64,
    int: numba.int64,
}

F = TypeVar("F", bound=Callable[..., Any])


def indices(values: NDArray[Any]) -> NDArray[Any]:
    return np.ascontiguousarray(values, dtype=np.uint32)


def routine(function: F) -> F:
    """Makes a function callable from kernels and from other routines."""
    compiled = numba.njit(no_cpython_wrapper=True, no_cfunc_wrapper=True, **OPTIONS)(function)
    return cast(F, compiled)


class Kernel:
    """A function compiled on first use. It writes to its operands and may return a jump.

    Operands are annotated `Floats`, `Grid`, `Indices`, `float`, `int`, a `Record`, or a
    `NamedTuple` of these, for which any object with the same attributes will do. A kernel can
    neither allocate nor raise, and nothing checks its indices: it gets its workspace as an operand.

    A kernel that returns `bool` is a *test*. Its instruction has two more operands, the jumps for
    true and for false.

    Attributes:
        kinds: Those of the operands, with each `NamedTuple` spread out.
    """

    def __init__(self, function: Callable[..., int | None]) -> None:
        update_wrapper(self, function)
        self.function = function
        signature = inspect.signature(function)
        self._returns = signature.return_annotation
        self._declared = [operand.annotation for operand in signature.parameters.values()]
        self._declared += [int, int] if self._returns is bool else []
        self.kinds = list(_leaves(self._declared))

    def __reduce__(self) -> str:
        return self.function.__qualname__

    def __call__(self, *operands: Any) -> int:
        """Runs once, on NumPy arrays and numbers."""
        prepared = self.prepare(operands)
        table = np.array(self.describe(prepared), dtype=np.int64)
        return self.entry(table.ctypes.data)

    def spread(self, operands: Sequence[Any]) -> Sequence[Any]:
        """With each `NamedTuple` replaced by its fields. The last operands may be missing."""
        if len(operands) == len(self.kinds) or len(self.kinds) == len(self._declared):
            return operands
        return list(_spread(self._declared, operands))

    def prepare(self, operands: Sequence[Any]) -> list[Any]:
        """Gives each `float` a place in memory, where a program may later change it."""
        return [
            np.array([operand], dtype=float) if kind is float and np.isscalar(operand) else operand
            for kind, operand in zip(self.kinds, self.spread(operands), strict=True)
        ]

    def describe(self, operands: Sequence[Any]) -> list[int]:
        """The table for prepared operands, which the caller must keep alive."""
        words: list[int] = []
        for kind, operand in zip(self.kinds, operands, strict=True):
            if kind is int:
                words += int(operand), 0, 0
                continue
            if kind not in _NUMBA_TYPES:
                if not isinstance(operand, kind):
                    raise TypeError(f"{self.function.__name__} needs a {kind.__name__}.")
                words += operand.array.ctypes.data, 0, 0
                continue
            dtype = np.uint32 if kind == Indices else np.float64
            ndim = 2 if kind == Grid else 1
            if operand.dtype != dtype or operand.ndim != ndim or not operand.flags.c_contiguous:
                raise TypeError(
                    f"{self.function.__name__} needs a contiguous {ndim}-D {dtype.__name__} "
                    f"array, not {operand.dtype} of shape {operand.shape}."
                )
            words += operand.ctypes.data, operand.shape[0], operand.shape[-1]
        return words

    @cached_property
    def entry(self) -> Callable[[int], int]:
        return ctypes.CFUNCTYPE(ctypes.c_int64, ctypes.c_void_p)(self.address)

    @property
    def address(self) -> int:
        return self._compiled.address

    @cached_property
    def _compiled(self) -> Any:
        # The entry point borrows the function's file and name: Numba keys its cache on them.
        source = self.function.__code__
        template = {int: _jumping_entry, bool: _testing_entry}.get(self._returns, _plain_entry)
        code = template.__code__.replace(
            co_filename=source.co_filename, co_firstlineno=source.co_firstlineno
        )
        scope = {
            "__name__": self.function.__module__,
            "_body": routine(self.function),
            "_operands": _reader(tuple(map(_numba_type, self._declared))),
        }
        entry = types.FunctionType(code, scope, source.co_name)
        entry.__qualname__ = self.function.__qualname__
        return compile_entry(entry, layout=repr([_layout(kind) for kind in self._declared]))


def kernel(function: Callable[..., int | None]) -> Kernel:
    """The decorator that makes a `Kernel`."""
    return Kernel(function)


def _fields(kind: Any) -> dict[str, Any]:
    """Those of a `NamedTuple`. Other kinds have none."""
    return kind.__annotations__ if isinstance(kind, type) and issubclass(kind, tuple) else {}


def _leaves(kinds: Any) -> Iterator[Any]:
    for kind in kinds:
        yield from _leaves(fields.values()) if (fields := _fields(kind)) else [kind]


def _spread(kinds: Any, operands: Sequence[Any]) -> Iterator[Any]:
    for kind, operand in zip(kinds, operands, strict=False):
        if fields := _fields(kind):
            yield from _spread(fields.values(), [getattr(operand, name) for name in fields])
        else:
            yield operand


def _numba_type(kind: Any) -> Any:
    if fields := _fields(kind):
        return numba.types.BaseTuple.from_types(list(map(_numba_type, fields.values())), kind)
    return _NUMBA_TYPES[kind] if kind in _NUMBA_TYPES else numba.from_dtype(kind.dtype)


def _layout(kind: Any) -> Any:
    """All about a kind that the machine code depends on."""
    if fields := _fields(kind):
        return {name: _layout(each) for name, each in fields.items()}
    return kind.dtype if isinstance(kind, type) and issubclass(kind, Record) else kind


_body: Any
_operands: Any


def _plain_entry(table: Any) -> int:
    _body(*_operands(table))  # noqa: F821
    return 0


def _jumping_entry(table: Any) -> int:
    return _body(*_operands(table))  # noqa: F821


def _testing_entry(table: Any) -> int:
    operands = _operands(table)  # noqa: F821
    return operands[-2] if _body(*operands[:-2]) else operands[-1]  # noqa: F821


@cache
def _reader(kinds: tuple[Any, ...]) -> Any:
    """An intrinsic that reads a table as a tuple of operands of these Numba types."""

    def read_one(context: Any, builder: Any, kind: Any, words: list[Any]) -> Any:
        from numba.np.arrayobj import populate_array  # slow, and a cached kernel does without

        if kind == numba.int64:
            return words[0]
        if isinstance(kind, numba.types.Record):
            return builder.inttoptr(words[0], context.get_value_type(kind))
        element = context.get_data_type(getattr(kind, "dtype", kind))
        data = builder.inttoptr(words[0], element.as_pointer())
        if kind == numba.float64:
            return builder.load(data)
        width = context.get_constant(numba.intp, context.get_abi_sizeof(element))
        strides = [builder.mul(words[2], width), width][-kind.ndim :]
        array = context.make_array(kind)(context, builder)
        populate_array(array, data, words[1 : 1 + kind.ndim], strides, width, meminfo=None)
        return array._getvalue()

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        words = (builder.load(cgutils.gep(builder, arguments[0], i)) for i in itertools.count())

        def read(kind: Any) -> Any:
            if isinstance(kind, numba.types.BaseTuple):
                return context.make_tuple(builder, kind, [read(each) for each in kind])
            return read_one(context, builder, kind, list(itertools.islice(words, WORDS)))

        return read(signature.return_type)

    return intrinsic(lambda typing, table: (numba.types.Tuple(kinds)(table), generate))
