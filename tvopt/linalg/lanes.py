"""Short vectors for kernels: `load` gives `LANES` numbers that add and multiply as one.

LLVM vectorizes for long loops and leaves short rows to its scalar remainder, so the inner loops
over small matrices name their vectors.
"""

import operator
from typing import Any

import numba
from llvmlite import ir
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from tvopt.jit.kernel import routine

LANES = 4
_VECTOR = ir.VectorType(ir.DoubleType(), LANES)


class _Lanes(numba.types.Type):
    pass


_lanes = _Lanes("Lanes")
register_model(_Lanes)(lambda manager, kind: models.PrimitiveModel(manager, kind, _VECTOR))


def _define(operation: Any, instruction: str) -> None:
    type_callable(operation)(lambda _: lambda a, b: _lanes if a == b == _lanes else None)
    lower_builtin(operation, _Lanes, _Lanes)(
        lambda context, builder, signature, operands: getattr(builder, instruction)(*operands)
    )


_define(operator.add, "fadd")
_define(operator.sub, "fsub")
_define(operator.mul, "fmul")


def _address(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
    return builder.bitcast(builder.gep(data, [arguments[1]]), _VECTOR.as_pointer())


def _emit_load(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    return builder.load(_address(context, builder, signature, arguments), align=8)


def _emit_store(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
    builder.store(arguments[2], _address(context, builder, signature, arguments), align=8)


def _emit_repeat(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    vector = _VECTOR(ir.Undefined)
    for lane in range(LANES):
        vector = builder.insert_element(vector, arguments[0], cgutils.int32_t(lane))
    return vector


def _emit_total(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    a, b, c, d = (builder.extract_element(arguments[0], cgutils.int32_t(i)) for i in range(LANES))
    return builder.fadd(builder.fadd(a, c), builder.fadd(b, d))


# Offsets count entries from the start of an array, whatever its shape.
load = intrinsic(lambda _, array, at: (_lanes(array, numba.intp), _emit_load))
store = intrinsic(lambda _, array, at, x: (numba.void(array, numba.intp, x), _emit_store))
repeat = intrinsic(lambda _, x: (_lanes(numba.float64), _emit_repeat))
total = intrinsic(lambda _, x: (numba.float64(x), _emit_total))


@routine
def padded(n: int) -> int:
    return (n + LANES - 1) // LANES * LANES
