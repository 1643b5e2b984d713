"""The λ of consensus ADMM on each link: from the curvature at its two ends, and from the graph."""

import math
from collections import defaultdict
from collections.abc import Sequence

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import eigsh

from tvopt.model.values import Values
from tvopt.network.graph import Channel
from tvopt.network.layout import Agent, Layout
from tvopt.oracles.smooth import Smooth, is_smooth
from tvopt.packing import Array
from tvopt.tuning.scaling import stiffness

_DENSE_LIMIT = 200  # agents


def penalties(layout: Layout, theta: Array) -> Array:
    """λ for each port: the geometric mean of its variable's curvatures at both ends, scaled."""
    logs = np.log(np.concatenate([_curvature(agent, theta) for agent in layout.agents]))
    known = ~np.isnan(logs)
    channels = layout.port_channels
    other = layout.opposite
    totals = np.bincount(channels, np.where(known, logs, 0.0))[channels]
    counts = np.bincount(channels, known)[channels]
    typical = np.exp((totals + totals[other]) / np.maximum(counts + counts[other], 1))
    return typical * _graph_factors(layout.channels)[channels]


def _curvature(agent: Agent, theta: Array) -> Array:
    """An unknown's curvature, shared out among its ports. NaN if the agent has none at all."""
    model = agent.model
    values = Values(agent.model, agent.theta(theta))
    terms = model.terms.with_unknowns()
    if not Smooth(terms.where(is_smooth), model.size, values).ceiling.main_diagonal.array.any():
        return np.full(len(agent.columns), np.nan)
    return stiffness(terms, model.size, values)[agent.columns] / agent.degrees[agent.columns]


def _graph_factors(channels: Sequence[Channel]) -> Array:
    """1/√(1 − μ²), where μ is the second eigenvalue of a random walk among a variable's holders.

    For equal quadratic agents this λ makes the mean and the slowest disagreement decay alike.
    """
    pairs = defaultdict(list)
    for agent, neighbour, key in channels:
        pairs[key].append((agent, neighbour))
    graphs = {key: tuple(each) for key, each in pairs.items()}
    second = {graph: _second_eigenvalue(graph) for graph in set(graphs.values())}
    factors = {
        key: 1 / math.sqrt(1 - max(second[graph], 0.0) ** 2) for key, graph in graphs.items()
    }
    return np.array([factors[each.key] for each in channels])


def _second_eigenvalue(pairs: Sequence[tuple[int, int]]) -> float:
    _, ends = np.unique(pairs, return_inverse=True)
    heads, tails = ends.reshape(-1, 2).T
    degrees = np.bincount(heads)
    size = len(degrees)
    weights = (degrees[heads] * degrees[tails]) ** -0.5
    walk = sp.csc_array((weights, (heads, tails)), (size, size))
    if size <= _DENSE_LIMIT:
        return float(np.linalg.eigvalsh(walk.toarray())[-2])
    start = np.random.default_rng(0).standard_normal(size)
    return float(eigsh(walk, 2, sigma=1 + size**-2, v0=start, tol=1e-3)[0].min())
