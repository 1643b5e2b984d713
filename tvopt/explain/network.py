"""What `explain` says of a network: who talks to whom, and what each agent solves."""

from collections.abc import Mapping
from typing import Any, NamedTuple

from tvopt.explain.explanation import Explanation, render
from tvopt.explain.methods import ROUTES, describe_options
from tvopt.methods.options import StepOptions, name_of
from tvopt.methods.steps import Tuning
from tvopt.oracles.structure import Route
from tvopt.signals.inputs import Inputs
from tvopt.wording import listed

_IMPERFECTIONS = {
    "loss": "each lost with probability {:.3g}",
    "noise": "with noise of standard deviation {:.3g}",
    "quantize": "rounded to multiples of {:.3g}",
    "outages": "on the links that are up",
}


class AgentFacts(NamedTuple):
    label: str
    neighbours: int
    routes: set[int]  # the ways in which its subproblem is solved


class NetworkFacts(NamedTuple):
    agents: list[AgentFacts]
    messages: int  # in a round
    copies: int
    shared: list[str]  # the variables that several agents hold
    imperfections: Mapping[str, Any]  # the options of the links that are in use


class ProtocolFacts(NamedTuple):
    method: StepOptions
    reason: str  # why "auto" chose it
    round: str
    step: str | Tuning  # in words, until it is tuned link by link
    guarantee: str  # on perfect links
    misfits: Mapping[str, str]  # why each other method does not fit, or nothing


def explain_network(network: NetworkFacts, protocol: ProtocolFacts, inputs: Inputs) -> Explanation:
    method = [("why", protocol.reason)] if protocol.reason else []
    method += [
        ("round", protocol.round),
        *_subproblems(network.agents),
        ("step", _step(protocol)),
        ("guarantee", _guarantee(protocol, network.imperfections)),
    ]
    others = [(k, f"does not fit: {why}" if why else "fits") for k, why in protocol.misfits.items()]
    name = name_of(type(protocol.method))
    return render(
        [
            ("Network", _overview(network, inputs)),
            (f"Method: {name}{describe_options(protocol.method)}", method),
            ("Other methods", others),
        ]
    )


def _overview(network: NetworkFacts, inputs: Inputs) -> list[tuple[str, str]]:
    agents = network.agents
    neighbours = [agent.neighbours for agent in agents]
    faults = [_IMPERFECTIONS[name].format(value) for name, value in network.imperfections.items()]
    return [
        ("agents", f"{len(agents)}: {listed(agent.label for agent in agents)}"),
        ("links", f"{network.messages // 2}, with {_range(neighbours)} for each agent"),
        ("variables", f"{inputs.model.user_size} unknowns, in {network.copies} copies"),
        ("shared", listed(network.shared) or "nothing"),
        ("moving", listed(f.field.name for f in inputs.driven) or "no parameter has a signal"),
        ("messages", ", ".join([f"{network.messages} a round", *faults])),
    ]


def _guarantee(protocol: ProtocolFacts, imperfections: Mapping[str, Any]) -> str:
    if not imperfections:
        return protocol.guarantee
    if "noise" in imperfections or "quantize" in imperfections:
        text = "at rest the error settles on a floor in proportion to the noise and the rounding"
    else:
        text = "at rest the copies converge to a centralized solution"
        text += " with probability 1" if "loss" in imperfections else ""
    if "outages" in imperfections:
        text += ", if the links that keep coming back connect each variable's holders"
    return text


def _subproblems(agents: list[AgentFacts]) -> list[tuple[str, str]]:
    """A line for each way of solving, with the agents that use it."""
    users = {route: [each.label for each in agents if route in each.routes] for route in Route}
    lines = [f"{ROUTES[route]} for {listed(labels)}" for route, labels in users.items() if labels]
    return [("" if k else "subproblems", line) for k, line in enumerate(lines)]


def _step(protocol: ProtocolFacts) -> str:
    step = protocol.step
    if protocol.method.step is not None:
        return f"λ = {protocol.method.step:.4g}, as given"
    if isinstance(step, str):
        return step
    return f"λ = {_range(step.steps)} by link, relaxation {step.relaxation:.3g}, tuned"


def _range(numbers: Any) -> str:
    return " to ".join(dict.fromkeys(f"{each:.4g}" for each in (min(numbers), max(numbers))))
