"""Who talks to whom, and about which variables."""

import itertools
from collections import defaultdict
from collections.abc import Hashable, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from tvopt.compiler.keys import key_of
from tvopt.errors import ModelError
from tvopt.results.copies import agent_label
from tvopt.wording import listed


class Channel(NamedTuple):
    """`agent` hears from `neighbour` about the variable whose id is `key`."""

    agent: int
    neighbour: int
    key: int


def find_channels(
    names: Sequence[Hashable], variables: Sequence[Sequence[Any]], graph: Any
) -> list[Channel]:
    """Both directions of every channel, sorted. `variables` lists what each agent mentions."""
    holders: dict[int, list[int]] = defaultdict(list)
    labels = {}
    for agent, mentioned in enumerate(variables):
        for variable in mentioned:
            holders[key_of(variable)].append(agent)
            labels[key_of(variable)] = variable.name()

    allowed = None if graph is None else _neighbours(names, graph)
    channels = []
    for key, agents in holders.items():
        if allowed is None:
            pairs = list(itertools.permutations(agents, 2))
        else:
            among = set(agents)
            pairs = [(i, j) for i in agents for j in allowed[i] & among]
            if cut_off := _unreached(agents, pairs):
                raise ModelError(
                    f"The graph cuts the holders of the variable {labels[key]!r} apart: "
                    f"{list_agents(names[k] for k in cut_off)} cannot reach {names[agents[0]]!r} "
                    "through agents that hold it. Add an edge, or mention the variable in the "
                    "agents between them."
                )
        channels += [Channel(i, j, key) for i, j in pairs]
    return sorted(channels)


def list_agents(agents: Iterable[Hashable]) -> str:
    return listed(agents, label=agent_label)


def is_pair(edge: Any) -> bool:
    if isinstance(edge, np.ndarray):
        return edge.shape[:1] == (2,)
    return isinstance(edge, tuple | list | set | frozenset) and len(edge) == 2


def _neighbours(names: Sequence[Hashable], graph: Any) -> list[set[int]]:
    position = {name: k for k, name in enumerate(names)}
    neighbours: list[set[int]] = [set() for _ in names]
    for edge in _edges(graph):
        if not is_pair(edge):
            raise ModelError(f"Each edge of `graph` must be a pair of agents' names, not {edge!r}.")
        for end in edge:
            if not isinstance(end, Hashable) or end not in position:
                raise ModelError(
                    f"`graph` has the node {end!r}, which is no agent. The agents are "
                    f"{list_agents(names)}."
                )
        i, j = (position[end] for end in edge)
        if i != j:
            neighbours[i].add(j)
            neighbours[j].add(i)
    return neighbours


def _edges(graph: Any) -> Iterable[Any]:
    if hasattr(graph, "is_directed"):  # NetworkX, which need not be installed
        if graph.is_directed():
            raise ModelError(
                "`graph` is directed, and agents need links that work both ways. If they do, "
                "pass graph.to_undirected()."
            )
        return graph.edges()
    if not isinstance(graph, Iterable):
        raise ModelError(
            "`graph` must be pairs of agents' names or a NetworkX graph, not a "
            f"{type(graph).__name__}."
        )
    return graph


def _unreached(agents: list[int], pairs: list[tuple[int, int]]) -> list[int]:
    """Those of the sorted `agents` that no chain of pairs joins to the first."""
    if len(agents) == 1 or not pairs:
        return agents[1:]
    heads, tails = np.searchsorted(agents, pairs).T
    edges = sp.coo_array((np.ones(len(pairs)), (heads, tails)), (len(agents),) * 2)
    parts = connected_components(edges, directed=False)[1]
    return [agent for agent, part in zip(agents, parts, strict=True) if part != parts[0]]
