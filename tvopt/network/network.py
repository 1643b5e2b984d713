"""`Network`: problems that share variables, tracked by agents that talk only to neighbours."""

import pickle
from collections.abc import Hashable, Mapping
from functools import cached_property
from typing import Any

import cvxpy as cp

from tvopt.compiler.keys import key_of
from tvopt.compiler.trees import add_up
from tvopt.errors import ModelError
from tvopt.explain.explanation import Explanation
from tvopt.methods.base import Method
from tvopt.methods.registry import as_method
from tvopt.network.cluster import Connection
from tvopt.network.driver import NetworkDriver
from tvopt.network.graph import find_channels
from tvopt.network.layout import Layout
from tvopt.network.links import Links, OutageFunction
from tvopt.network.plan import network_plan
from tvopt.network.registry import protocol_of
from tvopt.network.rounds import NetworkSplitting
from tvopt.network.tracker import NetworkTracker
from tvopt.problem import Problem
from tvopt.results.copies import agent_label
from tvopt.results.run import Run
from tvopt.signals.inputs import Inputs
from tvopt.signals.table import Table

_WHY_ADMM = "it fits any convex agents, is safe with any step, and bears imperfect links"


class Network:
    """Agents that minimize the sum of their objectives, under all of their constraints.

    Args:
        agents: Maps names to `Problem`s. Agents that use the same CVXPY variable each hold a
            copy of it, and must agree on it.
        graph: Who may talk: pairs of names, or a NetworkX graph. By default, any two agents that
            share a variable do.
    """

    def __init__(self, agents: Mapping[Any, Problem], *, graph: Any = None) -> None:
        _check_agents(agents)
        self._agents = dict(agents)
        variables = [each._source.variables for each in agents.values()]
        self._channels = find_channels(list(agents), variables, graph)
        self._central = _centralized(self._agents)

    @property
    def agents(self) -> dict[Any, Problem]:
        """The problems by their agents' names."""
        return dict(self._agents)

    @property
    def edges(self) -> list[tuple[Any, Any]]:
        """The pairs of agents that exchange messages, each pair once."""
        names = list(self._agents)
        pairs = dict.fromkeys((i, j) for i, j, _ in self._channels if i < j)
        return [(names[i], names[j]) for i, j in pairs]

    def explain(
        self,
        method: Method | str = "auto",
        *,
        loss: float = 0.0,
        noise: float = 0.0,
        quantize: float = 0.0,
        outages: OutageFunction | None = None,
    ) -> Explanation:
        """The links, what is shared, how the subproblems are solved, and the step."""
        tracker = self.tracker(method, loss=loss, noise=noise, quantize=quantize, outages=outages)
        return tracker.explain()

    def tracker(
        self,
        method: Method | str = "auto",
        *,
        start: Any = None,
        loss: float = 0.0,
        noise: float = 0.0,
        quantize: float = 0.0,
        outages: OutageFunction | None = None,
        seed: int | None = None,
        client: Any = None,
    ) -> NetworkTracker:
        """Compiles the agents for `ADMM`, `DualAscent` or `GradientTracking`.

        Args:
            method: Each of its `iterations` is one round of messages.
            start: None for zeros, `{variable: value}` for every copy, or "solve".
            loss: The probability that a message is dropped.
            noise: The standard deviation of the Gaussian noise on each number of a message.
            quantize: Each number is then rounded to a multiple of this.
            outages: A function of t that returns the pairs of agents whose link is down.
            seed: Fixes the losses and the noise. None draws one, which `run.settings` records.
            client: A Dask `distributed.Client`, on whose workers the agents then solve.
        """
        links = Links(loss=loss, noise=noise, quantize=quantize, outages=outages, seed=seed)
        return NetworkTracker(self._driver(self._central._inputs(), method, start, links, client))

    def track(
        self,
        times: Any,
        method: Method | str = "auto",
        *,
        start: Any = None,
        loss: float = 0.0,
        noise: float = 0.0,
        quantize: float = 0.0,
        outages: OutageFunction | None = None,
        seed: int | None = None,
        client: Any = None,
        **run_options: Any,
    ) -> Run:
        """Short for `tracker(method, ...).run(times, **run_options)`."""
        tracker = self.tracker(
            method,
            start=start,
            loss=loss,
            noise=noise,
            quantize=quantize,
            outages=outages,
            seed=seed,
            client=client,
        )
        return tracker.run(times, **run_options)

    def reference(self, times: Any, **options: Any) -> Run:
        """The exact solutions of the centralized problem, with the options of a `Problem`'s."""
        return self._central.reference(times, **options)

    def __repr__(self) -> str:
        return f"<Network of {len(self._agents)} agents and {len(self.edges)} links>"

    def _driver(
        self, inputs: Inputs, method: Any, start: Any, links: Links, client: Any = None
    ) -> NetworkDriver:
        links = links.seeded()
        protocol = protocol_of(method, self._layout, links)
        splitting = NetworkSplitting(protocol, links, Connection(client))
        plan = network_plan(splitting, _WHY_ADMM if as_method(method) is None else "")
        driver = NetworkDriver(self._central._source, self._central._model, inputs, plan, start)
        driver.settings |= {"agents": len(self._agents), **links.settings}
        return driver

    @cached_property
    def _layout(self) -> Layout:
        models = [each._model for each in self._agents.values()]
        return Layout(list(self._agents), models, self._central._model, self._channels)


def _check_agents(agents: Any) -> None:
    if not isinstance(agents, Mapping) or not agents:
        raise ModelError(
            "`agents` must be a dict from names to tvopt.Problems, with at least one. For a list, "
            "pass dict(enumerate(problems))."
        )
    for name, problem in agents.items():
        if not isinstance(problem, Problem):
            raise ModelError(
                f"Agent {name!r} is a {type(problem).__module__}.{type(problem).__name__}, not a "
                "tvopt.Problem. For a CVXPY problem, use tvopt.Problem.from_cvxpy."
            )
    if None in agents or len(set(map(agent_label, agents))) < len(agents):
        raise ModelError("Agents need names that print differently, and none may be named None.")


def _centralized(agents: dict[Hashable, Problem]) -> Problem:
    """The sum of the agents' problems.

    It maximizes only if every agent does. A constraint that several list counts once.
    """
    objectives = [each.objective for each in agents.values()]
    sense = cp.Minimize if any(isinstance(o, cp.Minimize) for o in objectives) else cp.Maximize
    costs = [each.expr if isinstance(each, sense) else -each.expr for each in objectives]
    total = add_up([cp.sum(each) if each.shape else each for each in costs])
    constraints = {id(c): c for each in agents.values() for c in each.constraints}
    return Problem(sense(total), constraints.values(), signals=_signals(agents))


def _signals(agents: dict[Hashable, Problem]) -> dict[Any, Any]:
    """The agents' signals by parameter. Agents that share a parameter must share its signal."""
    found: dict[int, tuple[Hashable, Any, Any]] = {}
    for name, problem in agents.items():
        for parameter in problem._source.parameters:
            if (signal := problem._signals.get(key_of(parameter))) is None:
                continue
            first, _, former = found.setdefault(key_of(parameter), (name, parameter, signal))
            if not _is_same(signal, former):
                raise ModelError(
                    f"The agents {first!r} and {name!r} give different signals to the parameter "
                    f"{parameter.name()!r}. Give both the same object, or each its own parameter."
                )
    return {parameter: signal for _, parameter, signal in found.values()}


def _is_same(signal: Any, other: Any) -> bool:
    """Whether two signals are one. Each problem makes a table of its own from one Series."""
    if signal is not other and type(signal) is type(other) is Table:
        return pickle.dumps(signal) == pickle.dumps(other)
    return bool(signal == other)
