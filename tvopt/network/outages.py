"""Which links are up at a time, from the user's function that names those that are down."""

from collections.abc import Hashable, Iterable
from typing import Any

import numpy as np

from tvopt.errors import SignalError
from tvopt.network.graph import is_pair, list_agents
from tvopt.network.layout import Layout
from tvopt.network.links import OutageFunction
from tvopt.packing import Array
from tvopt.signals.times import Times


class Outages:
    """Calls the user's `outages` function, and checks what it returns."""

    def __init__(self, function: OutageFunction, layout: Layout) -> None:
        self._function = function
        self._positions = {agent.name: k for k, agent in enumerate(layout.agents)}
        self._links = {pair: k for k, pair in enumerate(layout.link_ends)}

    def links_up(self, t: Any) -> Array:
        """1 for each link that works at `t`. A pair with no link between them changes nothing."""
        is_up = np.ones(len(self._links))
        for pair in self._pairs(t):
            i, j = (self._position(name, t) for name in pair)
            if (i, j) in self._links:
                is_up[self._links[i, j]] = is_up[self._links[j, i]] = 0.0
        return is_up

    def sample(self, times: Times) -> tuple[Array, BaseException | None]:
        """A row for each time, up to the error that cut them short."""
        rows = np.empty((len(times), len(self._links)))
        for k, t in enumerate(times):
            try:
                rows[k] = self.links_up(t)
            except BaseException as error:
                return rows[:k], error
        return rows, None

    def _pairs(self, t: Any) -> list[Any]:
        try:
            returned = self._function(t)
            pairs = list(returned) if isinstance(returned, Iterable) else None
        except Exception as cause:
            message = f"`outages` raised {type(cause).__name__} at t = {t}: {cause}"
            raise SignalError(message) from cause
        if pairs is None or not all(map(is_pair, pairs)):
            raise SignalError(
                "`outages` must return a list of pairs of agents' names, which may be empty. At "
                f"t = {t} it returned {returned!r:.200}."
            )
        return pairs

    def _position(self, name: Any, t: Any) -> int:
        if not isinstance(name, Hashable) or name not in self._positions:
            raise SignalError(
                f"At t = {t}, `outages` names {name!r}, which is no agent. The agents are "
                f"{list_agents(self._positions)}."
            )
        return self._positions[name]
