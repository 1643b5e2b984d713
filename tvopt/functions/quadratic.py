"""Linear terms and products. With the squares they make up a Hessian and a slope."""

from tvopt.engine.arithmetic import copy
from tvopt.functions.base import Function
from tvopt.jit.kernel import Floats, Indices, kernel


@kernel
def product_value(out: Floats, y: Floats, starts: Indices) -> None:
    for g in range(len(out)):
        out[g] = y[2 * g] * y[2 * g + 1]


LINEAR = Function("linear", None, copy, smoothness=0.0, elementwise=True, degree=1)
# y₁·y₂. Only the sum over all the entries of one quadratic form is convex.
PRODUCT = Function("product", None, product_value, smoothness=1.0, degree=2)
