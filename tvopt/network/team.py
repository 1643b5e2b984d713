"""Agents that live in one process. Each is traced apart, from its own model and its own ports."""

from collections.abc import Hashable, Sequence
from functools import partial
from typing import Any

import numpy as np

from tvopt.engine import arithmetic
from tvopt.engine.control import Halt
from tvopt.engine.kernel import Kernel
from tvopt.engine.program import Instruction, View
from tvopt.engine.tape import Tape
from tvopt.engine.vector import Cell, Vector, assign
from tvopt.methods.splitting import Tuning
from tvopt.model.values import Values
from tvopt.network.arena import compacted
from tvopt.network.layout import Agent, joined, models_of
from tvopt.network.protocols import Protocol
from tvopt.oracles.small_conic import SmallConic


class Team:
    """Instructions that turn `theta` and `state` into `reports`, and keep nothing in between.

    The reports are the agents' copies, their multipliers, and each part of their messages.
    """

    def __init__(
        self,
        agents: Sequence[Agent],
        protocol: Protocol,
        tuning: Tuning,
        central: Values,
        alarm: Any,
    ) -> None:
        self.names = [agent.name for agent in agents]
        self.slots = joined(agent.slots for agent in agents)
        self.ports = slice(agents[0].ports.start, agents[-1].ports.stop)
        sizes = np.array([_sizes(agent, protocol) for agent in agents])
        buffers = [View.holding(np.zeros(total)) for total in sizes.sum(axis=0)]
        self.theta, self.state, *self.reports = buffers
        each_sample: list[Instruction] = []
        each_round: list[Instruction] = []

        for agent, own, stops in zip(agents, sizes, sizes.cumsum(axis=0), strict=True):
            windows = [
                View(buffer.memory, int(stop - size), (int(size),))
                for buffer, size, stop in zip(buffers, own, stops, strict=True)
            ]
            model, theta = agent.model, agent.theta(central.theta)
            values = Values(model, theta, agent.moving(central.moving), alarm)
            _blaming(agent.name, _trace, agent, protocol, tuning, values, *windows)
            each_sample += _blamed(agent.name, values.tape.sample.instructions)
            each_round += _blamed(agent.name, values.tape.iteration.instructions)

        shared = [alarm, *(buffer.memory for buffer in buffers), *models_of(agents)]
        self.each_sample, self.each_round = compacted([each_sample, each_round], shared)

    def trace(self, theta: Vector, state: Vector, tape: Tape) -> list[Vector]:
        """Makes these instructions part of the program of the calling process."""
        for stage, target, source, instructions in (
            (tape.sample, self.theta, theta, self.each_sample),
            (tape.iteration, self.state, state, self.each_round),
        ):
            assign(Vector.of(Cell(target, stage)), source, stage)
            stage.instructions += instructions
        return [Vector.of(Cell(each, tape.iteration)) for each in self.reports]


def _sizes(agent: Agent, protocol: Protocol) -> list[int]:
    ports, model = len(agent.columns), agent.model
    messages = [ports] * protocol.message_parts
    return [len(agent.slots), ports, model.user_size, model.dual_size, *messages]


def _trace(
    agent: Agent,
    protocol: Protocol,
    tuning: Tuning,
    values: Values,
    theta: View,
    ports: View,
    *reports: View,
) -> None:
    """One agent's part of a round: solve the subproblem, and write the messages."""
    model, stage = agent.model, values.tape.iteration
    if values.moving.any():
        values.tape.sample.emit(arithmetic.copy, values.window(model.parameter_span), theta)
    state = Vector.of(Cell(ports, stage))
    minimize = protocol.minimizer(agent, tuning).trace(values, Vector(np.ones(1)), SmallConic)
    solved = minimize(protocol.slope(agent, state).scattered(agent.columns, model.size))
    x = solved.x[: model.user_size].stored()
    found = [x, solved.duals(model.dual_size)]
    if len(agent.columns):
        found += protocol.message(agent, values, state, x[agent.columns], tuning)
    for report, vector in zip(reports, found, strict=False):
        assign(Vector.of(Cell(report, stage)), vector, stage)


def _blamed(name: Hashable, instructions: list[Instruction]) -> list[Instruction]:
    """Only Python functions can halt a program."""
    return [
        each
        if isinstance(each.action, Kernel)
        else Instruction(partial(_blaming, name, each.action), *each.operands)
        for each in instructions
    ]


def _blaming(name: Hashable, action: Any, *operands: Any) -> None:
    try:
        action(*operands)
    except Halt as halt:
        raise Halt(halt.kind, f"in agent {name!r}, {halt.message}") from None
