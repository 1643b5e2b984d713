"""`NetworkTracker`: a tracker that also gives each agent's own copies."""

import functools
from typing import Any

from tvopt.network.driver import NetworkDriver
from tvopt.network.run_loop import NetworkRunLoop, find_copies
from tvopt.packing import Array
from tvopt.results.copies import Copies, refuse_expression
from tvopt.tracking.tracker import Tracker


class NetworkTracker(Tracker):
    """A running method on a network, made by `Network.tracker`."""

    _driver: NetworkDriver
    _loop_type = NetworkRunLoop

    @property
    def disagreement(self) -> float | None:
        """The distance of all copies from their means at the last step; None before the first."""
        return self._column("disagreement")

    def value(self, variable: Any, *, agent: Any = None) -> Array:
        """A copy of the agreed estimate of a variable, or of that agent's own."""
        agreed = super().value(variable)
        if agent is None:
            return agreed
        refuse_expression(variable)
        copies = Copies(self._starts, self._driver.copies)
        return copies.read(self._field(variable), self._driver.model.variables, agent)

    @functools.cached_property
    def _starts(self) -> dict[str, dict[int, int]]:
        return find_copies(self._driver.layout, self._driver.model.variables)[0]
