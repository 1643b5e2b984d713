"""What a method provides to run on a network: what an agent computes, sends and keeps."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from typing import ClassVar, NamedTuple

import numpy as np

from tvopt.engine.vector import Vector
from tvopt.methods.minimizer import Minimizer
from tvopt.methods.options import StepOptions
from tvopt.methods.states import Point
from tvopt.methods.steps import Tuning
from tvopt.model.values import Values
from tvopt.network.layout import Agent, Layout
from tvopt.oracles.solution import Solution
from tvopt.packing import Array


class LocalStep(NamedTuple):
    """An agent's new unknowns, and its message given its new copies."""

    solution: Solution
    message: Callable[[Vector], list[Vector]]


class Protocol(ABC):
    """One round of a method: what each agent computes and sends, and how the state then moves.

    The state starts with the links' entries: one for each port, or one for each pair of ports.
    A message's first part is its content. Any other sets the link's step, and arrives exactly.
    The dual of a `Point` has, at each port, the multiplier of x_first = x_second.

    Attributes:
        round_in_words, step_in_words, guarantee: For `explain`.
        refusals: Why the method does not work with an option of `Links`, by its name.
        entry_ports: The port to which each of the links' entries belongs.
        port_entries: The entry that each port works with.
        message_index: For each port, where the number that it sends is among all messages.
        primal_unknowns: The centralized unknown behind each entry of the primal of a `Point`.
    """

    round_in_words: ClassVar[str]
    step_in_words: ClassVar[str]
    guarantee: ClassVar[str] = (
        "the step is averaged: at rest the copies converge to a centralized solution, and in "
        "motion the mean squared residual is bounded by the drift"
    )
    refusals: ClassVar[Mapping[str, str]] = {}
    state_name: ClassVar[str]
    message_parts: ClassVar[int]

    def __init__(self, method: StepOptions, layout: Layout) -> None:
        self.method = method
        self.layout = layout
        self.entry_ports: Array = np.arange(len(layout.opposite))
        self.port_entries: Array = self.entry_ports
        self.message_index: Array = self.entry_ports
        self.primal_unknowns: Array = layout.unknowns[layout.port_copies]

    @property
    def state_size(self) -> int:
        return len(self.entry_ports)

    def entries_of(self, agent: Agent) -> Array:
        """The part of the state that an agent knows."""
        return self.port_entries[agent.ports]

    def message_size(self, agent: Agent) -> int:
        return len(agent.columns)

    @abstractmethod
    def tune(self, theta: Array) -> Tuning:
        """The steps, which neighbours agree on at the first sample."""

    @abstractmethod
    def minimizer(self, agent: Agent, tuning: Tuning) -> Minimizer:
        """The agent's subproblem or prox, without what comes from the state."""

    @abstractmethod
    def local_step(self, agent: Agent, values: Values, state: Vector, tuning: Tuning) -> LocalStep:
        """Traces the agent's work, on its own values and its own part of the state."""

    @abstractmethod
    def change(self, state: Vector, sent: list[Vector], received: list[Vector]) -> Vector:
        """How each of the links' entries moves, given what left and what reached its port."""

    def next_state(self, of_links: Vector, copies: Vector) -> Vector:
        """The whole state, from the links' entries and the agents' new copies."""
        return of_links

    @abstractmethod
    def encode(self, point: Point, tuning: Tuning) -> Array:
        """The state that stands for a primal-dual point."""

    @abstractmethod
    def decode(self, state: Array, tuning: Tuning) -> Point:
        """The primal-dual point that a state stands for."""


class SharedMultipliers(Protocol):
    """A protocol in which both ends of a link make the same ascent step on its multiplier.

        p_ij ← p_ij + (u_i − u_j) / (c_i + c_j)

    Agent i sends the same u_i and c_i to all its neighbours, with a number for each of its copies.
    It uses u_i as that was sent, so rounding keeps the ends alike.
    """

    message_parts = 2
    refusals: ClassVar[Mapping[str, str]] = {
        "loss": "after a lost message the two ends of a link hold different multipliers, and "
        "settle on a wrong answer",
        "noise": "the two ends of a link hear different noise, so their multipliers drift apart "
        "and the error grows without bound",
    }

    def __init__(self, method: StepOptions, layout: Layout) -> None:
        super().__init__(method, layout)
        ports = np.arange(len(layout.opposite))
        self.entry_ports = np.flatnonzero(layout.sides > 0)
        self.port_entries = self.entry_ports.searchsorted(np.minimum(ports, layout.opposite))
        self.message_index = layout.port_copies

    def message_size(self, agent: Agent) -> int:
        return agent.model.user_size

    def slope(self, agent: Agent, p: Vector, size: int) -> Vector:
        """Σ_j ± p_ij, over `size` of the agent's unknowns."""
        return (self.layout.sides[agent.ports] * p).scattered(agent.columns, size)

    def change(self, state: Vector, sent: list[Vector], received: list[Vector]) -> Vector:
        (u_i, c_i), (u_j, c_j) = sent, received
        return (u_i - u_j) / (c_i + c_j)
