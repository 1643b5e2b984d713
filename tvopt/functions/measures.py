"""Functions that are tracked through cones, and so need only a value."""

import math

from tvopt.functions.arithmetic import scale
from tvopt.functions.base import Function
from tvopt.functions.views import group, matrix
from tvopt.jit.kernel import Floats, Indices, kernel
from tvopt.linalg.eigen import eigenvalues


@kernel
def monomial_value(out: Floats, y: Floats, exponent: Floats) -> None:
    for i in range(len(y)):
        out[i] = y[i] ** exponent[i]


@kernel
def quotient_value(out: Floats, pairs: Floats, starts: Indices) -> None:
    for g in range(len(out)):
        out[g] = pairs[2 * g] / pairs[2 * g + 1]


@kernel
def relative_entropy_value(out: Floats, pairs: Floats, starts: Indices) -> None:
    for g in range(len(out)):
        x, y = pairs[2 * g], pairs[2 * g + 1]
        out[g] = 0.0 if x == 0.0 else x * math.log(x / y)


@kernel
def sum_largest_value(out: Floats, y: Floats, starts: Indices, k: Floats, work: Floats) -> None:
    """Keeps the ⌈k⌉ largest in a heap, whose least may count only in part."""
    for g in range(len(out)):
        heap = work[: math.ceil(k[g])]
        for i in range(len(heap)):
            heap[i] = -math.inf
        for entry in group(y, starts, g):
            if entry <= heap[0]:
                continue
            hole, child = 0, 1
            while child < len(heap):
                child += child + 1 < len(heap) and heap[child + 1] < heap[child]
                if heap[child] >= entry:
                    break
                heap[hole], hole, child = heap[child], child, 2 * child + 1
            heap[hole] = entry
        out[g] = (k[g] - len(heap) + 1) * heap[0]
        for entry in heap[1:]:
            out[g] += entry


@kernel
def lambda_max_value(out: Floats, y: Floats, starts: Indices, work: Floats) -> None:
    for g in range(len(out)):
        entries = group(y, starts, g)
        scale(work, entries, 1.0)
        n = int(math.sqrt(len(entries)))
        rest = work[n * n :]
        eigenvalues(rest[:n], matrix(work, n, n), rest[n:])
        out[g] = rest[n - 1]


MONOMIAL = Function("monomial", None, monomial_value, elementwise=True, data=("exponent",))
QUOTIENT = Function("quotient", None, quotient_value)
RELATIVE_ENTROPY = Function("relative_entropy", None, relative_entropy_value)
SUM_LARGEST = Function("sum_largest", None, sum_largest_value, data=("k",), workspace=1)
LAMBDA_MAX = Function("lambda_max", None, lambda_max_value, workspace=10)
