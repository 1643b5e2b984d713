"""Where each agent's numbers lie: in the centralized problem, and on the links."""

from collections.abc import Hashable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from tvopt.model.model import Model
from tvopt.network.graph import Channel
from tvopt.packing import Array, Field


@dataclass(frozen=True, eq=False)
class Agent:
    """An agent's own model and its ports. A port is one shared number at one end of a link."""

    name: Hashable
    model: Model
    slots: Array  # where its parameters lie in the centralized θ
    copies: slice  # among those of all agents, as are the ports
    ports: slice
    columns: Array  # its unknown at each port

    @property
    def degrees(self) -> Array:
        """How many ports the agent has for each of its copies."""
        return np.bincount(self.columns, minlength=self.model.user_size)

    def theta(self, central: Array) -> Array:
        """The agent's own θ, from that of the centralized problem."""
        own = np.ones(self.model.slots.count)
        own[self.model.parameter_span] = central[self.slots]
        return self.model.slots.complete(own)

    def moving(self, central: Array) -> Array:
        """The mask of the agent's slots that move, from that of the centralized problem."""
        own = np.zeros(self.model.slots.count, dtype=bool)
        own[self.model.parameter_span] = central[self.slots]
        return self.model.slots.downstream(own)


class Layout:
    """The agents' ports, copies and multipliers, each laid end to end in the agents' order.

    Attributes:
        models: The agents' models with the user's expressions, which an `Agent` lacks.
        unknowns: The centralized unknown that each copy stands for.
        multipliers: The centralized multiplier that each of the agents' own adds to.
        holders: How many agents have a copy of each centralized unknown.
        port_copies, port_channels: The copy and the channel to which each port belongs.
        opposite: The port at the other end of each port's link.
        sides: +1 at the end whose agent is listed first, and -1 at the other.
        links: The link on which each port listens. Each direction is a link.
        link_ends: The positions of the agent that listens on each link, and of the one that sends.
    """

    def __init__(
        self,
        names: Sequence[Hashable],
        models: Sequence[Model],
        central: Model,
        channels: Sequence[Channel],
    ) -> None:
        self.central = central
        self.models = models
        self.channels = channels
        variables, parameters, constraints = (
            {field.key: field for field in fields}
            for fields in (central.variables, central.parameters, central.constraints)
        )
        self.unknowns = concatenated(_central_indices(each.variables, variables) for each in models)
        self.multipliers = concatenated(
            _central_indices(each.constraints, constraints) for each in models
        )
        self.holders = np.bincount(self.unknowns, minlength=central.user_size)

        own = [{field.key: field for field in each.variables} for each in models]
        fields = [own[each.agent][each.key] for each in channels]
        starts = np.cumsum([0, *(field.size for field in fields)])
        self.port_channels = np.repeat(np.arange(len(channels)), np.diff(starts))
        entries = np.arange(starts[-1]) - starts[self.port_channels]

        def by_port(numbers: Sequence[int]) -> Array:
            return np.array(numbers, dtype=int)[self.port_channels]

        position = {each: k for k, each in enumerate(channels)}
        mirrors = by_port([position[Channel(j, i, key)] for i, j, key in channels])
        self.opposite = starts[mirrors] + entries
        owners = by_port([each.agent for each in channels])
        neighbours = by_port([each.neighbour for each in channels])
        pairs, self.links = np.unique(owners * len(models) + neighbours, return_inverse=True)
        self.link_ends = [divmod(pair, len(models)) for pair in pairs.tolist()]
        self.link_count = len(pairs)
        self.sides = np.sign(neighbours - owners).astype(float)

        columns = by_port([field.start for field in fields]) + entries
        copy_starts = np.cumsum([0, *(each.user_size for each in models)])
        self.port_copies = copy_starts[owners] + columns
        port_starts = owners.searchsorted(np.arange(len(models) + 1))
        self.agents = [
            Agent(
                name,
                _without_expressions(model),
                _central_indices(model.parameters, parameters),
                copies,
                at,
                columns[at],
            )
            for name, model, copies, at in zip(
                names, models, _slices(copy_starts), _slices(port_starts), strict=True
            )
        ]


def models_of(agents: Iterable[Agent]) -> Iterator[Any]:
    """The parts of the agents that never change, and that copies therefore share."""
    for agent in agents:
        yield agent.model
        for derivation in agent.model.slots.derivations:
            yield from (derivation, derivation.action)


def concatenated(parts: Iterable[Array]) -> Array:
    """Any number of arrays as one. None at all give an empty index."""
    return np.concatenate([np.zeros(0, dtype=int), *parts])


def _central_indices(fields: Sequence[Field], central: dict[int, Field]) -> Array:
    """Where the entries of an agent's fields lie in the centralized problem's vector."""
    spans = [central[key].span for key in dict.fromkeys(field.key for field in fields)]
    return concatenated(np.arange(span.start, span.stop) for span in spans)


def _slices(starts: Array) -> Iterable[slice]:
    return map(slice, starts[:-1].tolist(), starts[1:].tolist())


def _without_expressions(model: Model) -> Model:
    """The model without the user's expressions, whose signals must not travel to a worker."""
    return replace(model, origins=(), measure_lowered=None)
