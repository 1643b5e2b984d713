"""Agents on the workers of a Dask cluster: a group for each worker, and a task for each round."""

import itertools
from collections.abc import Callable, Sequence
from concurrent.futures import CancelledError
from typing import Any

import numpy as np

from tvopt.engine.control import Halt
from tvopt.engine.program import Program
from tvopt.engine.tape import Tape
from tvopt.engine.vector import Out, Vector, apply_many
from tvopt.errors import Error, MethodError
from tvopt.extras import import_extra
from tvopt.model.values import WarnOnce
from tvopt.network.graph import list_agents
from tvopt.network.group import AgentGroup
from tvopt.network.layout import Agent, concatenated
from tvopt.packing import Array

_RECOVERY = (
    "The samples before it are finished, and the tracker can go on from there: its next sample "
    "places the agents on the workers that the cluster then has."
)


class ClusterError(Error, RuntimeError):
    """A worker that held agents is gone, or the cluster has none."""


class Connection:
    """A Dask client, or None. Copies share it, and a pickle leaves it behind."""

    def __init__(self, client: Any = None) -> None:
        self.client = client
        if client is None:
            return
        if not isinstance(client, import_extra("distributed").Client) or client.asynchronous:
            raise MethodError(f"`client` must be a blocking distributed.Client, not {client!r}.")

    def __reduce__(self) -> tuple[Any, ...]:
        return Connection, ()

    def __deepcopy__(self, memo: dict[int, Any]) -> "Connection":
        return self

    def workers(self) -> list[str]:
        if self.client.status != "running":
            raise Halt(ClusterError, "the Dask client is closed. Make a tracker with an open one.")
        if addresses := sorted(self.client.nthreads()):
            return addresses
        raise Halt(
            ClusterError,
            "the Dask cluster has no workers. Start one, and call client.wait_for_workers(1).",
        )


class Cluster:
    """All agents, in groups on a cluster's workers. It is traced as one `AgentGroup` is.

    A worker keeps its agents' models and factorizations. Their state travels with each task, so
    none is lost with a worker.
    """

    def __init__(
        self,
        connection: Connection,
        agents: Sequence[Agent],
        make_group: Callable[[Sequence[Agent], WarnOnce], AgentGroup],
        warn_once: Any,
    ) -> None:
        self.connection = connection
        self.warn_once = warn_once
        count = min(len(connection.workers()), len(agents))
        cuts = [len(agents) * k // count for k in range(count + 1)]
        self.groups = [_WorkerGroup(agents[a:b], make_group) for a, b in itertools.pairwise(cuts)]
        self.slots = concatenated(each.local.slots for each in self.groups)
        self.entries = concatenated(each.local.entries for each in self.groups)
        self._theta_cuts = np.cumsum([len(each.local.slots) for each in self.groups])[:-1]
        self._state_cuts = np.cumsum([len(each.local.entries) for each in self.groups])[:-1]
        self._placed: list[tuple[Any, str]] = []

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_placed": []}

    def trace(self, theta: Vector, state: Vector, tape: Tape) -> list[Vector]:
        sizes = np.sum([[v.shape[0] for v in each.local.outputs] for each in self.groups], axis=0)
        # An operand of the iteration stage, since agents without neighbours must be asked too.
        each_round = Vector.variable(np.zeros(1), tape.iteration)
        return apply_many(self, theta, state, each_round, *(Out(int(size)) for size in sizes))

    def __call__(self, theta: Array, state: Array, _: Array, *outputs: Array) -> None:
        thetas = np.split(theta.copy(), self._theta_cuts)
        states = np.split(state.copy(), self._state_cuts)
        requests = list(zip(thetas, states, strict=True))
        if self.connection.client is None:
            replies = [each.answer(*r) for each, r in zip(self.groups, requests, strict=True)]
        else:
            replies = self._ask(requests)
        for reply, warnings in replies:
            if isinstance(reply, Halt):
                raise reply
            for message in warnings:
                self.warn_once(message)
        for k, output in enumerate(outputs):
            np.concatenate([reply[k] for reply, _ in replies], out=output)

    def _ask(self, requests: list[tuple[Array, Array]]) -> list[Any]:
        """Runs one round on the workers, and returns each group's answer."""
        from distributed import KilledWorker

        client = self.connection.client
        try:
            if not self._placed or client.status != "running":
                self._place()
            # A worker that retires hands its data on, and the tasks must be free to follow.
            options = {"allow_other_workers": True, "pure": False}
            futures = [
                client.submit(_answer, group, *request, workers=[worker], **options)
                for (group, worker), request in zip(self._placed, requests, strict=True)
            ]
            return client.gather(futures)
        except (CancelledError, KilledWorker, OSError) as cause:
            lost = [
                name
                for each, (future, _) in zip(self.groups, self._placed, strict=False)
                if future.status != "finished"
                for name in each.local.names
            ]
            self._placed = []
            held = f"the agents {list_agents(lost)}" if lost else "some of the agents"
            message = f"a Dask worker that held {held} has died or cannot be reached. {_RECOVERY}"
            raise Halt(ClusterError, message) from cause

    def _place(self) -> None:
        client = self.connection.client
        workers = itertools.cycle(self.connection.workers())
        self._placed = [
            (client.scatter([group], workers=[worker], hash=False)[0], worker)
            for group, worker in zip(self.groups, workers, strict=False)
        ]


class _WorkerGroup:
    """The agents of one worker, with a program of their own."""

    def __init__(
        self, agents: Sequence[Agent], make_group: Callable[[Sequence[Agent], WarnOnce], AgentGroup]
    ) -> None:
        from dask.utils import SerializableLock

        self.warn_once = _CollectedWarnings()
        self.local = make_group(agents, self.warn_once)
        self.program = Program(self.local.each_sample + self.local.each_round)
        self.lock = SerializableLock()  # the task of an interrupted round may still be running

    def answer(self, theta: Array, state: Array) -> tuple[Any, set[str]]:
        """The outputs or the `Halt` that prevented them, and the warnings of this round."""
        with self.lock:
            self.local.theta.array[:], self.local.state.array[:] = theta, state
            try:
                self.program.run()
            except Halt as halt:
                return halt, set()
            given = self.warn_once.given
            self.warn_once.given = set()
            return [each.array.copy() for each in self.local.outputs], given


class _CollectedWarnings(WarnOnce):
    """Collects warnings, to be given in the user's process and not in a worker's log."""

    def __call__(self, message: str) -> None:
        self.given.add(message)


def _answer(group: _WorkerGroup, theta: Array, state: Array) -> Any:
    return group.answer(theta, state)
