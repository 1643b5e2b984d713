"""The product with a small fixed matrix, laid out in the order in which it is read.

BLAS spends longer on a call than on such a product, and is slow on tall, thin matrices.
"""

import numpy as np

from tvopt.jit.kernel import Floats, kernel
from tvopt.linalg.lanes import LANES, load, repeat, store
from tvopt.packing import Array

HEIGHT = 4 * LANES


def as_panels(matrix: Array) -> Array:
    """Bands of `HEIGHT` rows and then of `LANES`, filled up with zeros, each column by column."""
    height, width = matrix.shape
    filled = np.vstack([matrix, np.zeros((-height % LANES, width))])
    tall, low = np.split(filled, [len(filled) // HEIGHT * HEIGHT])
    bands = tall.reshape(-1, HEIGHT, width), low.reshape(-1, LANES, width)
    return np.concatenate([each.transpose(0, 2, 1).ravel() for each in bands])


@kernel
def add_panels(out: Floats, base: Floats, panels: Floats, x: Floats, sums: Floats) -> None:
    """out = base + M @ x. `sums` has an entry for each row of the panels."""
    at, tall = 0, len(sums) // HEIGHT * HEIGHT
    for top in range(0, tall, HEIGHT):
        a = b = c = d = repeat(0.0)
        for j in range(len(x)):
            factor = repeat(x[j])
            a = a + factor * load(panels, at)
            b = b + factor * load(panels, at + LANES)
            c = c + factor * load(panels, at + 2 * LANES)
            d = d + factor * load(panels, at + 3 * LANES)
            at += HEIGHT
        store(sums, top, a)
        store(sums, top + LANES, b)
        store(sums, top + 2 * LANES, c)
        store(sums, top + 3 * LANES, d)
    # A low band takes four columns at a time, so that no sum waits for the one before.
    fours = len(x) // 4 * 4
    for top in range(tall, len(sums), LANES):
        a = b = c = d = repeat(0.0)
        for j in range(0, fours, 4):
            a = a + repeat(x[j]) * load(panels, at)
            b = b + repeat(x[j + 1]) * load(panels, at + LANES)
            c = c + repeat(x[j + 2]) * load(panels, at + 2 * LANES)
            d = d + repeat(x[j + 3]) * load(panels, at + 3 * LANES)
            at += HEIGHT
        for j in range(fours, len(x)):
            a = a + repeat(x[j]) * load(panels, at)
            at += LANES
        store(sums, top, (a + b) + (c + d))
    for i in range(len(out)):
        out[i] = base[i] + sums[i]
