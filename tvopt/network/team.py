"""Agents that live in one process. Each is traced apart, from its own model and its own ports."""

from collections.abc import Hashable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from tvopt.engine import arithmetic
from tvopt.engine.control import Halt
from tvopt.engine.program import Instruction, Memory, View
from tvopt.engine.tape import Tape
from tvopt.engine.vector import Cell, Vector, assign
from tvopt.jit.kernel import Kernel
from tvopt.methods.steps import Tuning
from tvopt.model.values import Values
from tvopt.network.arena import compacted
from tvopt.network.layout import Agent, joined, models_of
from tvopt.network.protocol import Protocol
from tvopt.network.report import Report
from tvopt.packing import Array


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
        warn_once: Any,
    ) -> None:
        self.names = [agent.name for agent in agents]
        self.slots = joined(agent.slots for agent in agents)
        self.entries = joined(map(protocol.entries_of, agents))
        sizes = np.array([_sizes(agent, protocol) for agent in agents])
        board, totals = Memory(np.zeros(sizes.sum())), sizes.sum(axis=0)
        starts = totals.cumsum() - totals
        self.theta, self.state, *self.reports = _windows(board, starts, totals)
        reports = [Report(view) for view in self.reports]

        each_sample: list[Instruction] = []
        solving: list[Instruction] = []
        sending: list[Instruction] = []
        for agent, own, firsts in zip(agents, sizes, sizes.cumsum(axis=0) - sizes, strict=True):
            values = Values(
                agent.model, agent.theta(central.theta), agent.moving(central.moving), warn_once
            )
            theta, state, x, *_ = _windows(board, starts + firsts, own)
            rows = list(zip(reports, firsts[2:], strict=True))
            member = _Member(agent, values, theta, state, x, rows)
            traced = _blaming(agent.name, member.trace, protocol, tuning)
            for everyones, part in zip((each_sample, solving, sending), traced, strict=True):
                everyones += _blamed(agent.name, part)

        products = [report.instruction() for report in reports]
        each_round = solving + products[:2] + sending + products[2:]
        shared = [warn_once, board, *models_of(agents)]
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


class _Member(NamedTuple):
    """An agent, with its windows on the team's memory and its first row in each report."""

    agent: Agent
    values: Values
    theta: View
    state: View
    x: View
    rows: list[tuple[Report, int]]

    def trace(self, protocol: Protocol, tuning: Tuning) -> list[list[Instruction]]:
        """What the agent does for a sample, to solve its subproblem, and to write its messages."""
        agent, model, values, tape = self.agent, self.agent.model, self.values, self.values.tape
        state, x = (Vector.of(Cell(view, tape.iteration)) for view in (self.state, self.x))
        solved, message = protocol.local_step(agent, values, state, tuning)
        self._write(self.rows[:2], [solved.x[: model.user_size], solved.duals(model.dual_size)])
        cut = tape.iteration.mark()
        if len(agent.columns):
            self._write(self.rows[2:], message(x))

        each_sample, each_round = tape.sample.instructions, tape.iteration.instructions
        if values.moving.any() and (each_sample or each_round):
            own = values.window(model.parameter_span)
            each_sample.insert(0, Instruction(arithmetic.copy, own, self.theta))
        return [each_sample, each_round[:cut], each_round[cut:]]

    def _write(self, rows: list[tuple[Report, int]], vectors: list[Vector]) -> None:
        for (report, first), vector in zip(rows, vectors, strict=True):
            report.write(int(first), vector, self.values.tape.iteration, self._place)

    def _place(self, view: View) -> int | None:
        if view.memory is self.state.memory:
            return view.start
        span = self.agent.model.parameter_span
        is_parameter = view.memory is self.values.window(slice(0, 1)).memory
        if is_parameter and span.start <= view.start <= span.stop - view.shape[0]:
            return self.theta.start + view.start - span.start
        return None


def _sizes(agent: Agent, protocol: Protocol) -> list[int]:
    model, state_size = agent.model, len(protocol.entries_of(agent))
    messages = [protocol.message_size(agent)] * protocol.message_parts
    return [len(agent.slots), state_size, model.user_size, model.dual_size, *messages]


def _windows(memory: Memory, starts: Array, sizes: Array) -> list[View]:
    return [View(memory, int(at), (int(size),)) for at, size in zip(starts, sizes, strict=True)]


def _blamed(name: Hashable, instructions: list[Instruction]) -> list[Instruction]:
    """Only Python functions can halt a program."""
    return [
        each
        if isinstance(each.action, Kernel)
        else Instruction(partial(_blaming, name, each.action), *each.operands)
        for each in instructions
    ]


def _blaming(name: Hashable, action: Any, *operands: Any) -> Any:
    try:
        return action(*operands)
    except Halt as halt:
        raise Halt(halt.kind, f"in agent {name!r}, {halt.message}") from None
