"""`Run`: the results of many samples."""

import math
import os
from typing import Any

import cvxpy as cp
import numpy as np

from tvopt.compiler.expressions import is_compound, trajectory
from tvopt.compiler.notation import describe
from tvopt.errors import Error, ModelError
from tvopt.packing import Array, Field
from tvopt.results import plots, storage, tables
from tvopt.results.certificate import Certificate
from tvopt.results.copies import refuse_expression
from tvopt.results.data import RunData
from tvopt.results.lookup import find_constraint, find_variable
from tvopt.signals.times import NUMBERS


class Run(RunData):
    """What `track`, `run` and `reference` return: a row for each sample.

    Attributes:
        reference: The `Run` of exact solutions at the same times, or None.
        settings: The method's name and options.
    """

    @property
    def times(self) -> Any:
        """The sample times: a read-only array of numbers, or a `DatetimeIndex`."""
        times = self._times.values.view()
        if self._times.kind == NUMBERS:
            times.flags.writeable = False
        return times

    def value(self, variable: Any = None, *, agent: Any = None) -> Array:
        """A copy of the trajectory of a variable, or of the one so named, with time first.

        Any CVXPY expression of the variables works too. A run's only variable need not be named. On
        a network it is the agreed estimate, and `agent` gives that agent's own instead.
        """
        if agent is None and is_compound(variable):
            return trajectory(variable, self._leaf_field, self._primal)
        refuse_expression(variable)
        field = self._field(variable)
        if agent is None:
            return field.read(self._primal)
        if self._copies is None:
            raise ModelError("This run has no agents: only a Network's tracker keeps their copies.")
        return self._copies.read(field, self._variables, agent)

    def dual(self, constraint: Any) -> Any:
        """A copy of a constraint's multipliers with time first, in CVXPY's signs and shapes.

        A position in the problem's list of constraints works too. A cone gives a list of arrays.
        """
        return find_constraint(constraint, self._constraints).read(self._duals)

    def to_frame(self, variable: Any = None, *, agent: Any = None) -> Any:
        """A DataFrame indexed by time: the metrics, or a column for each entry of `variable`."""
        if variable is None and agent is None:
            return tables.metrics_frame(self._times, self._columns)
        name = self._name(variable)
        return tables.trajectory_frame(self._times, name, self.value(variable, agent=agent))

    def summary(self) -> Any:
        """The run in a few figures, as a Series.

        `steady_*` is the mean magnitude over the second half of the samples, and `worst_*` the
        largest over all of them. `speedup` is the time of a reference solve over that of a
        sample. What was not measured is NaN. A run of `Exact` also counts its `optimal_samples`,
        and the `slow_samples` that needed a library's solver.
        """
        import pandas as pd

        return pd.Series(self._figures(), dtype=object)

    def certificate(self) -> Certificate:
        """The bounds that theory gives for this run, beside what was measured.

        The run must have a reference. The first call solves every sample for its fixed point.
        """
        if self._certificate is None:
            if self._certify is None:
                saving = ", and call certificate() before save()" * self._is_loaded
                raise Error(
                    "This run has no certificate. To get one, track a Problem with "
                    f"reference=True{saving}."
                )
            self._certificate = self._certify()
            self._certify = None
        return self._certificate

    def plot(self, variable: Any = None, *, ax: Any = None) -> Any:
        """Draw the error and the residual, or a variable over its reference.

        Returns the Matplotlib figure: a new one, or that of `ax`.
        """
        if variable is None:
            method = str(self.settings.get("method", ""))
            return plots.plot_metrics(self._times, self._columns, method, ax)
        name = self._name(variable)
        values = self.value(variable)
        exact = None if self.reference is None else self.reference.value(variable)
        return plots.plot_trajectory(self._times, name, values, exact, ax)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the run and its reference to one .npz file, which `tvopt.load` reads.

        The certificate is included if `certificate` has been called. A file at `path` is replaced
        only once the new one is complete.
        """
        storage.save(self, path)

    def __len__(self) -> int:
        return len(self._times)

    def __repr__(self) -> str:
        return f"<{self._title()}>"

    def _repr_html_(self) -> str:
        return tables.summary_html(self._title(), self._figures(), self._explain())

    def _field(self, variable: Any) -> Field:
        if variable is None and len(self._variables) == 1:
            return self._variables[0]
        return find_variable(variable, self._variables, self._omitted, by_name=self._is_loaded)

    def _name(self, variable: Any) -> str:
        return describe(variable) if is_compound(variable) else self._field(variable).name

    def _leaf_field(self, leaf: Any) -> Field:
        if isinstance(leaf, cp.Parameter):
            raise ModelError(
                f"The expression has the parameter {leaf.name()!r}, and a run records only "
                "variables. Combine their values with your own data, or use `tracker.value`."
            )
        return self._field(leaf)

    def _title(self) -> str:
        title = f"Run of {len(self)} sample{'s' * (len(self) != 1)}"
        if len(self):
            style = ".12g" * (self._times.kind == NUMBERS)
            title += f" from {self._times.at(0):{style}} to {self._times.at(-1):{style}}"
        if "method" in self.settings:
            title += f" by {self.settings['method']}"
        return title if self.reference is None else f"{title}, with a reference"

    def _figures(self) -> dict[str, Any]:
        own = _ratio(self._seconds, len(self))
        exact = math.nan
        if self.reference is not None:
            status = self._columns.get("status", self.reference._columns.get("status"))
            solves = len(self) if status is None else np.count_nonzero(status)
            exact = _ratio(self.reference._seconds, solves)
        return {
            "samples": len(self),
            "method": self.settings.get("method"),
            "seconds_per_sample": own,
            **tables.steady_and_worst(self._columns),
            "speedup": _ratio(exact, own),
            **tables.counts(self._columns),
        }


def load(path: str | os.PathLike[str]) -> Run:
    """Read a run that `Run.save` wrote. Nothing in the file is executed.

    Variables are then found by name, and constraints by their position in the problem.
    """
    return storage.read(path, Run)


def _ratio(numerator: float, denominator: Any) -> float:
    return float(numerator / denominator) if denominator > 0 else math.nan
