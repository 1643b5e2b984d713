"""A sample with no curved rows, scaled and laid out as HiGHS and PIQP take it."""

import numpy as np
import scipy.sparse as sp

from tvopt.packing import Array
from tvopt.solver.scaling import Scaling
from tvopt.solver.standard_form import StandardForm


class LinearRows:
    """A bound is a column's. A kink's row gets two more columns, its rise and its fall.

    Attributes:
        rows: Those of the form that stay rows.
    """

    def __init__(self, form: StandardForm, units: Scaling) -> None:
        self._form, self._units = form, units
        self._bounds, self._bounded = (each.astype(int) for each in form.bounds[:2])
        self._kinks = slice(form.limits.stop, form.height)
        self.rows = np.delete(np.arange(form.height), self._bounds)
        self.width = form.size + 2 * (form.height - form.limits.stop)

    def matrix(self) -> sp.csr_array:
        form, units = self._form, self._units
        A = form.A
        values = A.values.array * units.columns.array[A.columns] / units.rows.array[A.rows]
        kinks = np.arange(form.limits.stop, form.height)
        entries = np.r_[values, np.repeat([-1.0, 1.0], len(kinks))]
        places = np.r_[A.rows, kinks, kinks], np.r_[A.columns, np.arange(form.size, self.width)]
        return sp.csr_array((entries, places), (form.height, self.width))[self.rows]

    def costs(self) -> Array:
        form, units, kinks = self._form, self._units, self._kinks
        slopes = np.array([form.above.array[kinks], -form.below.array[kinks]])
        scaled = slopes / units.multipliers.array[kinks]
        return np.r_[form.slope.array / units.gradients.array, scaled.ravel()]

    def limits(self) -> tuple[Array, Array]:
        """Of the columns and of the rows, each as the lower ones above the upper ones."""
        form = self._form
        limits = np.array([form.lower.array, form.upper.array]) / self._units.rows.array
        columns = np.repeat([[-np.inf], [np.inf]], self.width, axis=1)
        columns[0, form.size :] = 0.0
        columns[:, self._bounded] = limits[:, self._bounds]
        return columns, limits[:, self.rows]

    def point(self, w: Array, of_rows: Array, of_columns: Array) -> tuple[Array, Array]:
        """x and y, from a solution and multipliers that are positive at upper limits."""
        y = np.zeros(self._form.height)
        y[self.rows], y[self._bounds] = of_rows, of_columns[self._bounded]
        return w[: self._form.size] * self._units.columns.array, y * self._units.multipliers.array
