"""What `explain` says of a network: who talks to whom, and what each agent solves."""

from collections import defaultdict
from typing import Any

import numpy as np

from tvopt.errors import MethodError
from tvopt.methods.options import name_of
from tvopt.methods.splitting import Tuning
from tvopt.network.graph import named
from tvopt.network.layout import Layout
from tvopt.network.protocols import ConsensusADMM, Protocol, protocol_of
from tvopt.network.rounds import NetworkSplitting
from tvopt.oracles.structure import Route
from tvopt.results.lookup import listed
from tvopt.tracking.explanation import ROUTES, Explanation, describe_options, render
from tvopt.tracking.inputs import Inputs

_GUARANTEE = (
    "the step is averaged: at rest the copies converge to a centralized solution, and in motion "
    "the mean squared residual is bounded by the drift"
)


def explain(
    splitting: NetworkSplitting, inputs: Inputs, reason: str, tuning: Tuning | None
) -> Explanation:
    """`tuning` is that of a tracker that has started."""
    protocol, loss = splitting.protocol, splitting.loss.probability
    name = name_of(type(splitting.method))
    guarantee = _GUARANTEE
    if loss:
        guarantee = "at rest the copies converge to a centralized solution with probability 1"
    method = [("why", reason)] if reason else []
    method += [
        ("round", f"{protocol.title}: each agent solves, then sends to each neighbour"),
        *_subproblems(splitting),
        ("step", _step(protocol, tuning)),
        ("guarantee", guarantee),
    ]
    other = "dual_ascent" if name == "admm" else "admm"
    return render(
        [
            ("Network", _overview(protocol.layout, inputs, loss)),
            (f"Method: {name}{describe_options(splitting.method)}", method),
            ("Other methods", [(other, _verdict(other, protocol.layout, loss))]),
        ]
    )


def _overview(layout: Layout, inputs: Inputs, loss: float) -> list[tuple[str, str]]:
    central, agents = layout.central, layout.agents
    shared = [field.name for field in central.variables if layout.holders[field.start] > 1]
    neighbours = [len(np.unique(layout.links[agent.ports])) for agent in agents]
    lost = f", each lost with probability {loss:.3g}" if loss else ""
    return [
        ("agents", f"{len(agents)}: {named(agent.name for agent in agents)}"),
        ("links", f"{layout.link_count // 2}, with {_range(neighbours)} for each agent"),
        ("variables", f"{central.user_size} unknowns, in {len(layout.unknowns)} copies"),
        ("shared", listed(shared) or "nothing"),
        ("moving", listed(f.field.name for f in inputs.driven) or "no parameter has a signal"),
        ("messages", f"{layout.link_count} a round{lost}"),
    ]


def _subproblems(splitting: NetworkSplitting) -> list[tuple[str, str]]:
    """A line for each way of solving, with the agents that use it."""
    users = defaultdict(list)
    for agent, own in zip(splitting.protocol.layout.agents, splitting.minimizers, strict=True):
        for route in np.unique(own.structure.routes):
            users[Route(route)].append(agent.name)
    return [
        ("" if k else "subproblems", f"{ROUTES[route]} for {named(users[route])}")
        for k, route in enumerate(sorted(users))
    ]


def _step(protocol: Protocol, tuning: Tuning | None) -> str:
    if protocol.method.step is not None:
        return f"λ = {protocol.method.step:.4g}, as given"
    if not isinstance(protocol, ConsensusADMM):
        return "λ follows, on each link and at each sample, the curvature at its two ends"
    if tuning is None or not len(tuning.metric):
        return "λ is tuned for each link on the first sample"
    return f"λ = {_range(tuning.steps)} by link, relaxation {tuning.relaxation:.3g}, tuned"


def _verdict(method: str, layout: Layout, loss: float) -> str:
    try:
        protocol_of(method, layout, bool(loss))
    except MethodError as refusal:
        return f"does not fit. {refusal}"
    return "fits"


def _range(numbers: Any) -> str:
    return " to ".join(dict.fromkeys(f"{each:.4g}" for each in (min(numbers), max(numbers))))
