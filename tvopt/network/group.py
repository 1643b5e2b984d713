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
from tvopt.network.compaction import compacted
from tvopt.network.layout import Agent, concatenated, models_of
from tvopt.network.output import Output
from tvopt.network.protocol import Protocol
from tvopt.packing import Array


class AgentGroup:
    """Several agents, compiled to instructions that turn `theta` and `state` into `outputs`.

    The instructions keep nothing from one round to the next.

    Attributes:
        slots, entries: Which parts of the centralized θ and state the agents read.
        theta, state: The memory that holds those parts.
        outputs: The agents' copies, their multipliers, and each part of their messages.
        each_sample, each_round: The instructions.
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
        self.slots = concatenated(agent.slots for agent in agents)
        self.entries = concatenated(map(protocol.entries_of, agents))
        sizes = np.array([_sizes(agent, protocol) for agent in agents])
        memory = Memory(np.zeros(sizes.sum()))
        totals = sizes.sum(axis=0)
        starts = totals.cumsum() - totals
        self.theta, self.state, *self.outputs = _views(memory, starts, totals)
        outputs = [Output(view) for view in self.outputs]

        each_sample: list[Instruction] = []
        solving: list[Instruction] = []
        sending: list[Instruction] = []
        for agent, own, firsts in zip(agents, sizes, sizes.cumsum(axis=0) - sizes, strict=True):
            values = Values(
                agent.model, agent.theta(central.theta), agent.moving(central.moving), warn_once
            )
            theta, state, x, *_ = _views(memory, starts + firsts, own)
            rows = list(zip(outputs, firsts[2:], strict=True))
            tracer = _AgentTracer(agent, values, theta, state, x, rows)
            traced = _call_as_agent(agent.name, tracer.trace, protocol, tuning)
            for combined, part in zip((each_sample, solving, sending), traced, strict=True):
                combined += _with_agent_in_errors(agent.name, part)

        products = [output.instruction() for output in outputs]
        # Messages are computed from the new copies, so those are written first.
        each_round = solving + products[:2] + sending + products[2:]
        shared = [warn_once, memory, *models_of(agents)]
        self.each_sample, self.each_round = compacted([each_sample, each_round], shared)

    def trace(self, theta: Vector, state: Vector, tape: Tape) -> list[Vector]:
        """Makes these instructions part of the program of the calling process."""
        for stage, target, source, instructions in (
            (tape.sample, self.theta, theta, self.each_sample),
            (tape.iteration, self.state, state, self.each_round),
        ):
            assign(Vector.of(Cell(target, stage)), source, stage)
            stage.instructions += instructions
        return [Vector.of(Cell(each, tape.iteration)) for each in self.outputs]


class _AgentTracer(NamedTuple):
    """Traces one agent, given its views of the group's memory and its first row in each output."""

    agent: Agent
    values: Values
    theta: View
    state: View
    x: View
    rows: list[tuple[Output, int]]

    def trace(self, protocol: Protocol, tuning: Tuning) -> list[list[Instruction]]:
        """What the agent does for a sample, to solve its subproblem, and to write its messages."""
        agent = self.agent
        model = self.agent.model
        values = self.values
        tape = self.values.tape
        state, x = (Vector.of(Cell(view, tape.iteration)) for view in (self.state, self.x))
        solved, message = protocol.local_step(agent, values, state, tuning)
        self._write(self.rows[:2], [solved.x[: model.user_size], solved.duals(model.dual_size)])
        cut = tape.iteration.mark()
        if len(agent.columns):
            self._write(self.rows[2:], message(x))

        each_sample = tape.sample.instructions
        each_round = tape.iteration.instructions
        if values.moving.any() and (each_sample or each_round):
            own = values.window(model.parameter_span)
            each_sample.insert(0, Instruction(arithmetic.copy, own, self.theta))
        return [each_sample, each_round[:cut], each_round[cut:]]

    def _write(self, rows: list[tuple[Output, int]], vectors: list[Vector]) -> None:
        for (output, first), vector in zip(rows, vectors, strict=True):
            output.write(int(first), vector, self.values.tape.iteration, self._place)

    def _place(self, view: View) -> int | None:
        """Where the numbers of `view` are in the group's memory, or None if they are not there."""
        if view.memory is self.state.memory:
            return view.start
        span = self.agent.model.parameter_span
        is_parameter = view.memory is self.values.window(slice(0, 1)).memory
        if is_parameter and span.start <= view.start <= span.stop - view.shape[0]:
            return self.theta.start + view.start - span.start
        return None


def _sizes(agent: Agent, protocol: Protocol) -> list[int]:
    """How many numbers the agent has in `theta`, in `state` and in each output."""
    model = agent.model
    state_size = len(protocol.entries_of(agent))
    messages = [protocol.message_size(agent)] * protocol.message_parts
    return [len(agent.slots), state_size, model.user_size, model.dual_size, *messages]


def _views(memory: Memory, starts: Array, sizes: Array) -> list[View]:
    return [View(memory, int(at), (int(size),)) for at, size in zip(starts, sizes, strict=True)]


def _with_agent_in_errors(name: Hashable, instructions: list[Instruction]) -> list[Instruction]:
    """The instructions, with errors that name the agent. Kernels raise none."""
    return [
        each
        if isinstance(each.action, Kernel)
        else Instruction(partial(_call_as_agent, name, each.action), *each.operands)
        for each in instructions
    ]


def _call_as_agent(name: Hashable, action: Any, *operands: Any) -> Any:
    try:
        return action(*operands)
    except Halt as halt:
        raise Halt(halt.kind, f"in agent {name!r}, {halt.message}") from None
