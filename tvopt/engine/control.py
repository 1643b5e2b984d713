"""Kernels that steer a program, and the exception with which one stops."""

import math

from tvopt.jit.kernel import Floats, Grid, Indices, kernel


class Halt(Exception):
    """A program stopped before its commit. The tracker adds the time and raises `kind`."""

    def __init__(self, kind: type[Exception], message: str) -> None:
        super().__init__(kind, message)
        self.kind, self.message = kind, message

    def at(self, t: object) -> Exception:
        return self.kind(f"At t = {t}, {self.message}")


def halt(kind: type[Exception], message: str) -> None:
    raise Halt(kind, message)


@kernel
def skip_if_within(x: Floats, lower: Floats, upper: Floats, length: int) -> int:
    inside = True
    for i in range(len(x)):
        inside &= (lower[i] <= x[i]) & (x[i] <= upper[i])
    return length if inside else 0


@kernel
def skip_if_between(x: Floats, lower: float, upper: float, length: int) -> int:
    inside = True
    for i in range(len(x)):
        inside &= (lower <= x[i]) & (x[i] <= upper)
    return length if inside else 0


@kernel
def skip_if_at_most(x: float, limit: float, length: int) -> int:
    return length if x <= limit else 0


@kernel
def skip_if_equal(x: Floats, y: Floats, length: int) -> int:
    same = True
    for i in range(len(x)):
        same &= x[i] == y[i]
    return length if same else 0


@kernel
def skip_if_seen(seen: Floats, revision: Floats, length: int) -> int:
    if seen[0] == revision[0]:
        return length
    seen[0] = revision[0]
    return 0


@kernel
def skip_if_done(
    count: Floats, limit: int, residual: float, state: Floats, tol: float, length: int
) -> int:
    """Counts an iteration, and leaves the loop at the limit or within the relative tolerance."""
    count[0] += 1
    if count[0] >= limit or not math.isfinite(residual):
        return length
    if tol < 0.0:
        return 0
    total = 0.0
    for i in range(len(state)):
        total += state[i] ** 2
    return length if residual <= tol * math.sqrt(total) else 0


@kernel
def jump(length: int) -> int:
    return length


@kernel
def load_row(out: Floats, table: Grid, cursor: float) -> None:
    row = table[int(cursor)]
    for i in range(len(out)):
        out[i] = row[i]


@kernel
def store_row(table: Grid, cursor: float, x: Floats) -> None:
    row = table[int(cursor)]
    for i in range(len(x)):
        row[i] = x[i]


@kernel
def stop_if(count: Floats, flag: float) -> None:
    """Makes this row the last of a loop that `next_row` closes."""
    if flag:
        count[0] = 0.0


@kernel
def store_entries(table: Grid, cursor: float, x: Floats, kept: Indices) -> None:
    row = table[int(cursor)]
    for i in range(len(kept)):
        row[i] = x[kept[i]]


@kernel
def next_row(cursor: Floats, count: float, length: int) -> int:
    cursor[0] += 1
    return length if cursor[0] < count else 0
