"""The constants m and M of a Hessian, derived again whenever a parameter changes them."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from tvopt.engine.control import skip_if_at_most
from tvopt.engine.vector import Out, Vector, apply, assign, concatenate, stage_of
from tvopt.jit.kernel import Floats, Grid, kernel
from tvopt.linalg.eigen import eigenvalues
from tvopt.linalg.lapack import syrk
from tvopt.linalg.spectrum import EIGENVALUE_ROUNDING, extreme_eigenvalues
from tvopt.oracles.smooth import Hessian, Smooth
from tvopt.packing import Array

_COMPILED_LIMIT = 300


class Curvature(NamedTuple):
    """least·I ⪯ H ⪯ greatest·I."""

    least: Vector
    greatest: Vector


def smooth_curvature(f: Smooth, bounds: Callable[[Hessian], Curvature]) -> Curvature:
    """m and M of f, given a way to bound the eigenvalues of a Hessian."""
    above = bounds(f.ceiling)
    below = above if f.floor is f.ceiling else bounds(f.floor)
    return Curvature(below.least, above.greatest)


def curvature(hessian: Hessian, slack: float = 0.0) -> Curvature:
    """With `slack`, Weyl's inequality serves until it would widen the bounds by that fraction."""
    diagonal = hessian.diagonal.stored()
    if hessian.is_diagonal:
        return Curvature(-(-diagonal).max(), diagonal.max())
    explicit, root = hessian.explicit.values.stored(), hessian.root.values.stored()
    stage = stage_of(diagonal, explicit, root)
    if stage is None:
        bounds = apply(_bounds_in_python, Out(2), hessian)
        return Curvature(bounds[:1], bounds[1:])

    direct = concatenate([diagonal, hessian.explicit.merged().values]).stored()
    seen = [Vector.variable(np.full(len(each), np.nan), stage) for each in (direct, root)]
    bounds = Vector.variable(np.zeros(2), stage)
    changes = direct.distance(seen[0]), root.distance(seen[1])
    shift = apply(_weyl_shift, Out(1), bounds, *changes)
    with stage.guarded(skip_if_at_most, shift.view, (slack * bounds[1:]).view):
        if hessian.size <= _COMPILED_LIMIT:
            assign(bounds, _compiled_bounds(hessian), stage)
        else:
            stage.emit(_bounds_in_python, bounds.view, hessian)
        for target, source in zip([shift, *seen], [Vector.zeros(1), direct, root], strict=True):
            assign(target, source, stage)
    widened = apply(_widen, Out(2), bounds, shift, diagonal)
    return Curvature(widened[:1], widened[1:])


def dense_form(hessian: Hessian) -> Vector:
    """All entries of the Hessian, row by row."""
    size, root = hessian.size, hessian.root
    diagonal = hessian.diagonal.scattered(np.arange(size) * (size + 1), size * size)
    explicit = hessian.explicit
    total = diagonal + explicit.values.scattered(explicit.rows * size + explicit.columns, size**2)
    if len(root.rows):
        entries = root.values.scattered(root.rows * size + root.columns, root.shape[0] * size)
        total += apply(_gram, Out(size * size, (size, size)), entries.grid(*root.shape))
    return total


def _compiled_bounds(hessian: Hessian) -> Vector:
    size = hessian.size
    work = np.zeros((size, size)), np.zeros(size), np.zeros(8 * size + 64)
    return apply(_dense_bounds, Out(2), dense_form(hessian).grid(size, size), *work)


def _bounds_in_python(out: Array, hessian: Hessian) -> None:
    parts = hessian.diagonal.array, hessian.explicit.numbers(), hessian.root.numbers()
    out[:] = extreme_eigenvalues(*parts)


@kernel
def _gram(out: Grid, root: Grid) -> None:
    syrk(out, root, True)


@kernel
def _dense_bounds(out: Floats, matrix: Grid, copy: Grid, spectrum: Floats, work: Floats) -> None:
    for i in range(len(matrix)):
        for j in range(len(matrix)):
            copy[i, j] = matrix[i, j]
    eigenvalues(spectrum, copy, work)
    out[0] = spectrum[0] - EIGENVALUE_ROUNDING * spectrum[-1]
    out[1] = spectrum[-1] * (1 + EIGENVALUE_ROUNDING)


@kernel
def _weyl_shift(out: Floats, bounds: Floats, direct: float, root: float) -> None:
    """How far any eigenvalue can have moved, from Frobenius norms of the changes."""
    # The diagonal and the explicit part overlap, hence √2; ‖R‖² is at most the greatest.
    out[0] = math.sqrt(2.0) * direct + root * (2 * math.sqrt(bounds[1]) + root)


@kernel
def _widen(out: Floats, bounds: Floats, shift: float, diagonal: Floats) -> None:
    floor = math.inf
    for value in diagonal:
        floor = min(floor, value)
    out[0] = max(bounds[0] - shift, floor)
    out[1] = bounds[1] + shift
