"""A test that only a solution to nearly the last digit passes, whatever the units.

Each optimality condition is set against its own terms, as by Oettli and Prager, and against its own
constant, which terms that cancel could hide. Unlike the exact solver's verdict it makes no
allowance for hard cases, so it fails some solutions.
"""

import numpy as np

from tvopt.functions import SOC
from tvopt.packing import Array
from tvopt.reference.polishing import ConeProgram

_OF_TERMS, _OF_CONSTANT = 1e-10, 1e-7
_NOISE = 1e-13  # of the largest entry


def exact_point(program: ConeProgram, x: Array, z: Array) -> tuple[Array, Array] | None:
    """The point, if it passes once it is rid of the rounding in entries that should vanish."""
    own = _peak(x), _peak(z)
    # Where all of x or of z vanishes, only the data can tell its rounding.
    of_data = _peak(program.b), _peak(program.q) + _peak(program.P.diagonal()) * own[0]
    for primal, dual in own, np.maximum(own, of_data):
        point = x * (abs(x) > _NOISE * primal), z * (abs(z) > _NOISE * dual)
        if is_exact(program, *point):
            return point
    return None


def is_exact(program: ConeProgram, x: Array, z: Array) -> bool:
    """Whether (x, z) passes. Of the curved cones, only second-order ones can."""
    P, q, A, b, equalities, curved = program
    sizes = abs(A)
    gradient = P @ x + q + A.T @ z
    if not (abs(gradient) <= _allowance(abs(P) @ abs(x) + sizes.T @ abs(z), q)).all():
        return False

    s, allowance = b - A @ x, _allowance(sizes @ abs(x), b)
    residual = np.where(z > 0, s, np.minimum(s, 0.0))
    residual[:equalities] = s[:equalities]
    for cones in curved:
        if cones.function != SOC or cones.rows.shape[1] < 2:
            return False
        rows = cones.rows
        sway = abs(z[rows]).max(axis=1, keepdims=True)
        reach = allowance[rows].max(axis=1, keepdims=True) / _OF_TERMS
        pushed = s[rows] - z[rows] * np.divide(
            reach, sway, np.ones_like(sway), where=reach * sway > 0
        )
        residual[rows] = s[rows] - cones.project(pushed)
        # A rotated cone's heights are the sum and the difference of its first two rows.
        heights = _OF_TERMS * (s[rows[:, :1]] - abs(s[rows[:, 1:2]]))
        least = np.where(allowance[rows] > 0, allowance[rows], np.inf).min(axis=1, keepdims=True)
        allowance[rows] = np.minimum(least, heights.clip(0.0))
    signed = z[equalities : len(z) - sum(each.rows.size for each in curved)]
    return bool((abs(residual) <= allowance).all() and (signed >= 0).all())


def _allowance(terms: Array, constants: Array) -> Array:
    constants = np.where(np.isfinite(constants), abs(constants), 0.0)
    allowance = _OF_TERMS * (terms + constants)
    return np.where(constants > 0, np.minimum(allowance, _OF_CONSTANT * constants), allowance)


def _peak(numbers: Array) -> float:
    return float(abs(numbers).max(initial=0.0, where=np.isfinite(numbers)))
