"""Linear combinations of some rows of a matrix, for kernels."""

from tvopt.jit.kernel import Floats, Grid, Indices, routine
from tvopt.linalg.lanes import LANES, load, repeat, store


@routine
def subtract_rows(out: Floats, base: Floats, M: Grid, rows: Indices, weights: Floats) -> None:
    """out = base − Σ weights[k] · M[rows[k]], with the sums of a stretch held in registers."""
    size, width, at = len(out), M.shape[1], 0
    while at + 4 * LANES <= size:
        a, b = load(base, at), load(base, at + LANES)
        c, d = load(base, at + 2 * LANES), load(base, at + 3 * LANES)
        for k in range(len(rows)):
            weight, first = repeat(weights[k]), rows[k] * width + at
            a = a - weight * load(M, first)
            b = b - weight * load(M, first + LANES)
            c = c - weight * load(M, first + 2 * LANES)
            d = d - weight * load(M, first + 3 * LANES)
        store(out, at, a)
        store(out, at + LANES, b)
        store(out, at + 2 * LANES, c)
        store(out, at + 3 * LANES, d)
        at += 4 * LANES
    while at + LANES <= size:
        a = load(base, at)
        for k in range(len(rows)):
            a = a - repeat(weights[k]) * load(M, rows[k] * width + at)
        store(out, at, a)
        at += LANES
    for j in range(at, size):
        total = base[j]
        for k in range(len(rows)):
            total -= weights[k] * M[rows[k], j]
        out[j] = total
