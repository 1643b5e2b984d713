"""A network as one more splitting of the centralized problem, whose step is a round of messages."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from tvopt.engine.vector import Out, Vector, apply
from tvopt.functions import BALL2
from tvopt.jit.kernel import indices
from tvopt.methods.base import Recursion, Splitting
from tvopt.methods.bounds import Ball
from tvopt.methods.minimizer import Minimizer
from tvopt.methods.options import StepOptions
from tvopt.methods.steps import Steps, Tuning
from tvopt.model.values import Values
from tvopt.network.cluster import Cluster, Connection
from tvopt.network.group import AgentGroup
from tvopt.network.layout import Agent
from tvopt.network.links import Links
from tvopt.network.protocol import Protocol
from tvopt.network.transmission import Transmission
from tvopt.oracles.solution import Solution


class Round(Recursion):
    """One round: every agent computes and sends, and then the links' entries are updated.

    Attributes:
        host: Where the agents run: in this process, or on a cluster.
        copies: The agents' own decisions.
        ideal: T(s) as it would be over perfect links.
        entry_links: The link to which each of the links' entries belongs.
    """

    def __init__(self, splitting: "NetworkSplitting", values: Values, tuning: Tuning) -> None:
        self.protocol = splitting.protocol
        self.layout = splitting.protocol.layout
        self.values = values
        self.entry_links = self.layout.links[self.protocol.entry_ports]

        def make_group(agents: Sequence[Agent], warn_once: Any) -> AgentGroup:
            return AgentGroup(agents, self.protocol, tuning, values, warn_once)

        self.host: AgentGroup | Cluster
        if splitting.connection.client is None:
            self.host = make_group(self.layout.agents, values.warn_once)
        else:
            self.host = Cluster(
                splitting.connection, self.layout.agents, make_group, values.warn_once
            )

        self.transmission = Transmission(
            splitting.links,
            self.layout.link_count,
            splitting.method.iterations,
            values.tape.iteration,
        )

    def advance(self, state: Vector, shadow: Vector) -> tuple[Vector, Solution]:
        protocol, layout, host = self.protocol, self.layout, self.host
        theta = self.values.parameters()[host.slots]
        self.copies, duals, *message = host.trace(theta, state[host.entries], self.values.tape)
        # A constraint that several agents list has the sum of their multipliers.
        solved = Solution(self.copies, lambda size: duals.scattered(layout.multipliers, size))

        of_links = state[: len(protocol.entry_ports)]
        self.ideal = protocol.next_state(of_links + self._change(of_links, message), self.copies)
        if self.transmission.is_perfect:
            return self.ideal, solved
        content, arrived = self.transmission.trace(message[0])
        change = arrived[self.entry_links] * self._change(of_links, [content, *message[1:]])
        return protocol.next_state(of_links + change, self.copies), solved

    def _change(self, of_links: Vector, message: list[Vector]) -> Vector:
        ports = self.protocol.entry_ports
        index = self.protocol.message_index
        sent = [part[index[ports]] for part in message]
        received = [part[index[self.layout.opposite[ports]]] for part in message]
        return self.protocol.change(of_links, sent, received).stored()

    def confine(self, state: Vector, method: StepOptions) -> Vector:
        """A ball holds each link's part of the state, so that projecting needs no other agent."""
        if not len(state):
            return state
        if not isinstance(method.bound, Ball):
            return super().confine(state, method)
        assert BALL2.prox is not None
        starts = np.append(np.unique(self.entry_links, return_index=True)[1], len(state))
        radii = np.full(len(starts) - 1, float(method.bound.radius))
        return apply(BALL2.prox, Out(len(state)), state, indices(starts), radii)

    def decide(self, state: Vector, shadow: Solution, solved: Solution) -> Solution:
        layout = self.layout
        self.mean = solved.x.scattered(layout.unknowns, len(layout.holders)) / layout.holders
        return Solution(self.mean.stored(), solved.duals)


class NetworkSplitting(Splitting):
    """The centralized problem, split by agents."""

    def __init__(self, protocol: Protocol, links: Links, connection: Connection) -> None:
        super().__init__(protocol.method, protocol.layout.central)
        self.protocol = protocol
        self.links = links
        self.connection = connection
        self.state_name = protocol.state_name
        self.state_size = protocol.state_size

    @cached_property
    def minimizers(self) -> tuple[Minimizer, ...]:  # type: ignore[override]
        """Each agent's, for its structure, which is the same for any step."""
        tuning = Tuning(np.ones(self.state_size), 1.0)
        return tuple(self.protocol.minimizer(each, tuning) for each in self.protocol.layout.agents)

    def recursion(self, values: Values, steps: Steps) -> Round:
        return Round(self, values, steps.tuning)
