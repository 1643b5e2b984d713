"""Unchecked views for kernels. They are intrinsics because a routine cannot return a view.

`group(y, starts, g)` is `y[starts[g]:starts[g + 1]]`, and `matrix(y, rows, columns)` is the
front of y in C order.
"""

from typing import Any

import numba
from numba.extending import intrinsic
from numba.np.arrayobj import populate_array


def _view(context: Any, builder: Any, kind: Any, data: Any, shape: list[Any]) -> Any:
    width = context.get_constant(numba.intp, 8)
    strides = [builder.mul(shape[-1], width), width][-kind.ndim :]
    view = context.make_array(kind)(context, builder)
    return populate_array(view, data, shape, strides, width, meminfo=None)._getvalue()


def _emit_group(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    y, starts = (
        context.make_array(signature.args[i])(context, builder, arguments[i]).data for i in (0, 1)
    )
    g = arguments[2]
    first, end = (
        builder.zext(builder.load(builder.gep(starts, [at])), g.type)
        for at in (g, builder.add(g, g.type(1)))
    )
    data = builder.gep(y, [first])
    return _view(context, builder, signature.return_type, data, [builder.sub(end, first)])


def _emit_matrix(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
    return _view(context, builder, signature.return_type, data, list(arguments[1:]))


group = intrinsic(lambda _, y, starts, g: (y(y, starts, numba.intp), _emit_group))
matrix = intrinsic(
    lambda _, y, rows, columns: (numba.float64[:, ::1](y, numba.intp, numba.intp), _emit_matrix)
)
