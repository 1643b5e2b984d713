"""What `explain` says of a network: who talks to whom, and what each agent solves."""

from collections import defaultdict
from typing import Any

import numpy as np

from tvopt.errors import MethodError
from tvopt.methods.options import name_of
from tvopt.methods.steps import Tuning
from tvopt.network.consensus_admm import ConsensusADMM
from tvopt.network.graph import list_agents
from tvopt.network.layout import Layout
from tvopt.network.links import Links
from tvopt.network.protocol import Protocol
from tvopt.network.registry import PROTOCOLS, protocol_of
from tvopt.network.rounds import NetworkSplitting
from tvopt.oracles.structure import Route
from tvopt.signals.inputs import Inputs
from tvopt.tracking.description import ROUTES, describe_options
from tvopt.tracking.explanation import Explanation, render
from tvopt.wording import listed


def explain(
    splitting: NetworkSplitting, inputs: Inputs, reason: str, tuning: Tuning | None
) -> Explanation:
    """The explanation of a network. `tuning` is None until its tracker has started."""
    protocol, links = splitting.protocol, splitting.links
    name = name_of(type(splitting.method))
    method = [("why", reason)] if reason else []
    method += [
        ("round", protocol.round_in_words),
        *_subproblems(splitting),
        ("step", _step(protocol, tuning)),
        ("guarantee", _guarantee(protocol, links)),
    ]
    others = [other for other in map(name_of, PROTOCOLS) if other != name]
    return render(
        [
            ("Network", _overview(protocol.layout, inputs, links)),
            (f"Method: {name}{describe_options(splitting.method)}", method),
            ("Other methods", [(each, _verdict(each, protocol.layout, links)) for each in others]),
        ]
    )


def _overview(layout: Layout, inputs: Inputs, links: Links) -> list[tuple[str, str]]:
    central, agents = layout.central, layout.agents
    shared = [field.name for field in central.variables if layout.holders[field.start] > 1]
    neighbours = [len(np.unique(layout.links[agent.ports])) for agent in agents]
    return [
        ("agents", f"{len(agents)}: {list_agents(agent.name for agent in agents)}"),
        ("links", f"{layout.link_count // 2}, with {_range(neighbours)} for each agent"),
        ("variables", f"{central.user_size} unknowns, in {len(layout.unknowns)} copies"),
        ("shared", listed(shared) or "nothing"),
        ("moving", listed(f.field.name for f in inputs.driven) or "no parameter has a signal"),
        ("messages", ", ".join([f"{layout.link_count} a round", *_imperfections(links)])),
    ]


def _imperfections(links: Links) -> list[str]:
    in_words = {
        "loss": f"each lost with probability {links.loss:.3g}",
        "noise": f"with noise of standard deviation {links.noise:.3g}",
        "quantize": f"rounded to multiples of {links.quantize:.3g}",
        "outages": "on the links that are up",
    }
    return [in_words[name] for name in links.imperfections]


def _guarantee(protocol: Protocol, links: Links) -> str:
    if not links.imperfections:
        return protocol.guarantee
    if links.noise or links.quantize:
        text = "at rest the error settles on a floor in proportion to the noise and the rounding"
    else:
        text = "at rest the copies converge to a centralized solution"
        text += " with probability 1" if links.loss else ""
    if links.outages is not None:
        text += ", if the links that keep coming back connect each variable's holders"
    return text


def _subproblems(splitting: NetworkSplitting) -> list[tuple[str, str]]:
    """A line for each way of solving, with the agents that use it."""
    users = defaultdict(list)
    for agent, own in zip(splitting.protocol.layout.agents, splitting.minimizers, strict=True):
        for route in np.unique(own.structure.routes):
            users[Route(route)].append(agent.name)
    return [
        ("" if k else "subproblems", f"{ROUTES[route]} for {list_agents(users[route])}")
        for k, route in enumerate(sorted(users))
    ]


def _step(protocol: Protocol, tuning: Tuning | None) -> str:
    if protocol.method.step is not None:
        return f"λ = {protocol.method.step:.4g}, as given"
    if not isinstance(protocol, ConsensusADMM) or tuning is None or not len(tuning.metric):
        return protocol.step_in_words
    return f"λ = {_range(tuning.steps)} by link, relaxation {tuning.relaxation:.3g}, tuned"


def _verdict(method: str, layout: Layout, links: Links) -> str:
    try:
        protocol_of(method, layout, links)
    except MethodError as refusal:
        return "does not fit: " + str(refusal).removeprefix(f"{method} does not fit: ")
    return "fits"


def _range(numbers: Any) -> str:
    return " to ".join(dict.fromkeys(f"{each:.4g}" for each in (min(numbers), max(numbers))))
