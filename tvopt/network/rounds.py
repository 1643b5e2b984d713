"""A network as one more splitting of the centralized problem, whose step is a round of messages."""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from tvopt.engine.products import indices
from tvopt.engine.vector import Out, Vector, apply, apply_many, assign
from tvopt.functions import BALL2
from tvopt.methods.bounds import Ball
from tvopt.methods.options import Method
from tvopt.methods.rates import number
from tvopt.methods.splitting import Point, Recursion, Splitting, Tuning
from tvopt.model.values import Values
from tvopt.network.agreement import solve_with_agreement
from tvopt.network.cluster import Cluster, Connection
from tvopt.network.layout import Agent
from tvopt.network.loss import Loss, Lottery
from tvopt.network.protocols import Protocol
from tvopt.network.team import Team
from tvopt.oracles.minimizer import Minimizer
from tvopt.oracles.solution import Solution
from tvopt.packing import Array


class Round(Recursion):
    """Every agent solves and sends. Then each entry of the state moves by what its port heard.

    Attributes:
        copies: The agents' own decisions.
        lossless: T(s) as it would be if every message arrived.
        rounds_before, rounds: How many lossy rounds came before the sample, and up to its end.
    """

    def __init__(self, splitting: "NetworkSplitting", values: Values, tuning: Tuning) -> None:
        self.protocol, self.layout = splitting.protocol, splitting.protocol.layout
        self.values, self.loss, self.step = values, splitting.loss, number(tuning.step or math.nan)
        self.links = self.layout.links[self.protocol.keepers]

        def make_team(agents: Sequence[Agent], alarm: Any) -> Team:
            return Team(agents, self.protocol, tuning, values, alarm)

        self.host: Team | Cluster
        if splitting.connection.client is None:
            self.host = make_team(self.layout.agents, values.alarm)
        else:
            self.host = Cluster(splitting.connection, self.layout.agents, make_team, values.alarm)

        stage = values.tape.iteration
        self.rounds_before, self.rounds, self.lost = (
            Vector.variable(np.zeros(1), stage) for _ in range(3)
        )
        if self.loss.probability:
            assign(self.rounds, self.rounds_before, stage)
            assign(self.lost, Vector.zeros(1), stage)

    def advance(self, state: Vector, shadow: Vector) -> tuple[Vector, Solution]:
        protocol, layout, host = self.protocol, self.layout, self.host
        theta = self.values.parameters()[host.slots]
        self.copies, duals, *messages = host.trace(theta, state[protocol.entries], self.values.tape)
        sent = [part[protocol.keepers] for part in messages]
        heard = [part[layout.opposite[protocol.keepers]] for part in messages]
        change = protocol.change(state, sent, heard).stored()
        self.lossless = state + change
        if self.loss.probability and len(state):
            arrived = apply(Lottery(self.loss), Out(layout.link_count), self.rounds, self.lost)
            change = arrived[self.links] * change
        # A constraint that several agents list has the sum of their multipliers.
        solved = Solution(self.copies, lambda size: duals.scattered(layout.multipliers, size))
        return state + change, solved

    def confine(self, state: Vector, method: Method) -> Vector:
        """A ball holds each link's part of the state, so that projecting needs no other agent."""
        if not isinstance(method.bound, Ball) or not len(state):
            return super().confine(state, method) if len(state) else state
        assert BALL2.prox is not None
        starts = np.append(np.unique(self.links, return_index=True)[1], len(state))
        radii = np.full(len(starts) - 1, float(method.bound.radius))
        return apply(BALL2.prox, Out(len(state)), state, indices(starts), radii)

    def decide(self, state: Vector, shadow: Solution, solved: Solution) -> Solution:
        layout = self.layout
        self.mean = solved.x.scattered(layout.unknowns, len(layout.holders)) / layout.holders
        return Solution(self.mean.stored(), solved.duals)


class NetworkSplitting(Splitting):
    contracts_if = "the curvature of the whole problem is known"

    def __init__(self, protocol: Protocol, loss: Loss, connection: Connection) -> None:
        super().__init__(protocol.method, protocol.layout.central)
        self.protocol, self.loss, self.connection = protocol, loss, connection
        self.state_name, self.state_size = protocol.state_name, len(protocol.keepers)

    @cached_property
    def minimizers(self) -> tuple[Minimizer, ...]:  # type: ignore[override]
        """Each agent's, for its structure, which is the same for any step."""
        tuning = Tuning(np.ones(self.state_size), 1.0)
        return tuple(self.protocol.minimizer(each, tuning) for each in self.protocol.layout.agents)

    @property
    def obstacle(self) -> str:
        return "each agent knows only its own"

    def tune(self, theta: Array) -> Tuning:
        return self.protocol.tune(theta)

    def _tune(self, values: Values) -> Tuning:
        return self.tune(values.theta)

    def trace(self, values: Values, tuning: Tuning) -> Round:
        return Round(self, values, tuning)

    def point_at(self, x: Array, duals: Array, values: Values) -> Point:
        layout = self.protocol.layout
        return Point(x[layout.unknowns[layout.port_copies]], np.zeros(len(layout.opposite)))

    def solve(self, values: Values) -> tuple[Vector, Vector, Vector]:
        layout = self.protocol.layout
        outs = Out(self.model.user_size), Out(len(layout.opposite))
        x, multipliers = apply_many(solve_with_agreement, *outs, layout, values.parameters())
        return x[layout.unknowns[layout.port_copies]], multipliers, x

    def encode(self, point: Point, tuning: Tuning, values: Values) -> tuple[Array, Array]:
        return self.protocol.encode(point, tuning), np.zeros(0)

    def decode(self, state: Array, shadow: Array, tuning: Tuning, values: Values) -> Point:
        return self.protocol.decode(state, tuning)
