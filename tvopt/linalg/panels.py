"""The product with a small fixed matrix, laid out in the order in which it is read.

BLAS spends longer on a call than on such a product, and is slow on tall, thin matrices.
"""

import numpy as np

from tvopt.engine.kernel import Floats, kernel
from tvopt.linalg.lanes import LANES, load, repeat, store
from tvopt.packing import Array

HEIGHT = 4 * LANES


def as_panels(matrix: Array) -> Array:
    """Bands of `HEIGHT` rows, the last filled up with zeros, each column by column."""
    height, width = matrix.shape
    filled = np.vstack([matrix, np.zeros((-height % HEIGHT, width))])
    return filled.reshape(-1, HEIGHT, width).transpose(0, 2, 1).ravel()


@kernel
def add_panels(out: Floats, base: Floats, panels: Floats, x: Floats, sums: Floats) -> None:
    """out = base + M @ x. `sums` has an entry for each row of the panels."""
    at = 0
    for top in range(0, len(sums), HEIGHT):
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
    for i in range(len(out)):
        out[i] = base[i] + sums[i]
