"""Agents on the workers of a Dask cluster: a team a worker, and a task a team for each round."""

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
from tvopt.extras import require
from tvopt.model.values import WarnOnce
from tvopt.network.graph import named
from tvopt.network.layout import Agent, joined
from tvopt.network.team import Team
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
        if not isinstance(client, require("distributed").Client) or client.asynchronous:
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
    """Stands in for one `Team` of all agents.

    A worker keeps its agents' models and factorizations. Their state travels with each task, so
    none is lost with a worker.
    """

    def __init__(
        self,
        connection: Connection,
        agents: Sequence[Agent],
        make_team: Callable[[Sequence[Agent], WarnOnce], Team],
        warn_once: Any,
    ) -> None:
        self.connection, self.warn_once = connection, warn_once
        count = min(len(connection.workers()), len(agents))
        cuts = [len(agents) * k // count for k in range(count + 1)]
        self.outposts = [_Outpost(agents[a:b], make_team) for a, b in itertools.pairwise(cuts)]
        self.slots = joined(each.team.slots for each in self.outposts)
        self.entries = joined(each.team.entries for each in self.outposts)
        self._theta_cuts = np.cumsum([len(each.team.slots) for each in self.outposts])[:-1]
        self._state_cuts = np.cumsum([len(each.team.entries) for each in self.outposts])[:-1]
        self._placed: list[tuple[Any, str]] = []

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_placed": []}

    def trace(self, theta: Vector, state: Vector, tape: Tape) -> list[Vector]:
        sizes = np.sum([[v.shape[0] for v in each.team.reports] for each in self.outposts], axis=0)
        # An operand of the iteration stage, since agents without neighbours must be asked too.
        each_round = Vector.variable(np.zeros(1), tape.iteration)
        return apply_many(self, theta, state, each_round, *(Out(int(size)) for size in sizes))

    def __call__(self, theta: Array, state: Array, _: Array, *reports: Array) -> None:
        thetas = np.split(theta.copy(), self._theta_cuts)
        states = np.split(state.copy(), self._state_cuts)
        requests = list(zip(thetas, states, strict=True))
        if self.connection.client is None:
            replies = [each.answer(*r) for each, r in zip(self.outposts, requests, strict=True)]
        else:
            replies = self._ask(requests)
        for reply, warnings in replies:
            if isinstance(reply, Halt):
                raise reply
            for message in warnings:
                self.warn_once(message)
        for k, report in enumerate(reports):
            np.concatenate([reply[k] for reply, _ in replies], out=report)

    def _ask(self, requests: list[tuple[Array, Array]]) -> list[Any]:
        from distributed import KilledWorker

        client = self.connection.client
        try:
            if not self._placed or client.status != "running":
                self._place()
            # A worker that retires hands its data on, and the tasks must be free to follow.
            options = {"allow_other_workers": True, "pure": False}
            futures = [
                client.submit(_answer, outpost, *request, workers=[worker], **options)
                for (outpost, worker), request in zip(self._placed, requests, strict=True)
            ]
            return client.gather(futures)
        except (CancelledError, KilledWorker, OSError) as cause:
            lost = [
                name
                for each, (future, _) in zip(self.outposts, self._placed, strict=False)
                if future.status != "finished"
                for name in each.team.names
            ]
            self._placed = []
            held = f"the agents {named(lost)}" if lost else "some of the agents"
            message = f"a Dask worker that held {held} has died or cannot be reached. {_RECOVERY}"
            raise Halt(ClusterError, message) from cause

    def _place(self) -> None:
        client, workers = self.connection.client, itertools.cycle(self.connection.workers())
        self._placed = [
            (client.scatter([outpost], workers=[worker], hash=False)[0], worker)
            for outpost, worker in zip(self.outposts, workers, strict=False)
        ]


class _Outpost:
    """A team with a program of its own."""

    def __init__(
        self, agents: Sequence[Agent], make_team: Callable[[Sequence[Agent], WarnOnce], Team]
    ) -> None:
        from dask.utils import SerializableLock

        self.warn_once = _QuietAlarm()
        self.team = make_team(agents, self.warn_once)
        self.program = Program(self.team.each_sample + self.team.each_round)
        self.lock = SerializableLock()  # the task of an interrupted round may still be running

    def answer(self, theta: Array, state: Array) -> tuple[Any, set[str]]:
        """The reports or the `Halt` that prevented them, and the warnings of this round."""
        with self.lock:
            self.team.theta.array[:], self.team.state.array[:] = theta, state
            try:
                self.program.run()
            except Halt as halt:
                return halt, set()
            given, self.warn_once.given = self.warn_once.given, set()
            return [each.array.copy() for each in self.team.reports], given


class _QuietAlarm(WarnOnce):
    """Its warnings are given in the user's process, not in a worker's log."""

    def __call__(self, message: str) -> None:
        self.given.add(message)


def _answer(outpost: _Outpost, theta: Array, state: Array) -> Any:
    return outpost.answer(theta, state)
