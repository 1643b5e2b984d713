"""The data of a run, which is what a file holds. `Run` adds the ways to read them."""

from collections.abc import Callable, Sequence
from typing import Any, Self

from tvopt.packing import Array, Field
from tvopt.results.certificate import Certificate
from tvopt.results.copies import Copies
from tvopt.signals.times import Times


class RunData:
    """The times, trajectories, metrics and settings of a run."""

    def __init__(
        self,
        *,
        times: Times,
        variables: Sequence[Field],
        primal: Array,
        constraints: Sequence[Field],
        duals: Array,
        columns: dict[str, Array],
        settings: dict[str, Any],
        seconds: float,
        reference: Self | None = None,
        explanation: Callable[[], str] | None = None,
        certify: Callable[[], Certificate] | None = None,
        omitted: Sequence[Field] = (),
        loaded: bool = False,
        copies: Copies | None = None,
    ) -> None:
        self.reference = reference
        self.settings = settings
        self._times = times
        self._variables = variables
        self._primal = primal
        self._omitted = omitted
        self._constraints = constraints
        self._duals = duals
        self._columns = columns
        self._seconds = seconds
        self._explanation = explanation
        self._certify = certify
        self._certificate: Certificate | None = None
        self._is_loaded = loaded
        self._copies = copies

    def _explain(self) -> str | None:
        return None if self._explanation is None else str(self._explanation())
