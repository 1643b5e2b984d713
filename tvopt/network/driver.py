"""Takes a network through its samples, one at a time."""

import functools
import sys
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from tvopt.errors import MethodError
from tvopt.explain.explanation import Explanation
from tvopt.explain.network import AgentFacts, NetworkFacts, ProtocolFacts, explain_network
from tvopt.methods.options import name_of
from tvopt.methods.steps import Tuning
from tvopt.network.consensus_admm import ConsensusADMM
from tvopt.network.layout import Layout, models_of
from tvopt.network.outages import Outages
from tvopt.network.registry import PROTOCOLS, protocol_of
from tvopt.network.rounds import NetworkSplitting
from tvopt.network.sample import NetworkSample
from tvopt.packing import Array
from tvopt.results.copies import agent_label
from tvopt.signals.inputs import Inputs
from tvopt.signals.times import Times
from tvopt.tracking.input_writer import InputWriter
from tvopt.tracking.running_driver import RunningDriver


class _OutageWriter(InputWriter):
    """Writes a sample's parameters, and which links are up at its time."""

    def __init__(self, inputs: Inputs, compiled: NetworkSample, outages: Outages) -> None:
        super().__init__(inputs, compiled)
        self._is_up = compiled.is_up.array
        self._outages = outages

    def write(self, t: Any, values: Mapping[Any, Any] | None) -> bool:
        is_written = super().write(t, values)
        if is_written:
            self._write_links(t)
        return is_written

    def write_whole(self, t: Any, theta: Array) -> None:
        super().write_whole(t, theta)
        self._write_links(t)

    def _write_links(self, t: Any) -> None:
        self._is_up[:] = self._outages.links_up(Times.one(t).at(0))


class NetworkDriver(RunningDriver):
    """A running method's driver, less all that would need one agent to know the whole problem."""

    splitting: NetworkSplitting
    sample_type = NetworkSample
    lag_remedy = "Use more `iterations`, or a better connected graph with fewer lost messages."

    @property
    def layout(self) -> Layout:
        return self.splitting.protocol.layout

    @functools.cached_property
    def outages(self) -> Outages | None:
        function = self.splitting.links.outages
        return None if function is None else Outages(function, self.layout)

    @property
    def copies(self) -> Array:
        compiled = self.compiled
        if isinstance(compiled, NetworkSample):
            return compiled.copies.array
        return self.x[self.layout.unknowns]

    def shared(self) -> dict[int, Any]:
        parts = [self.outages, *models_of(self.layout.agents)]
        return super().shared() | {id(each): each for each in parts}

    @property
    def intervenes(self) -> bool:
        """Never: no agent can tell that the whole problem has no solution."""
        return False

    def error_bound(self) -> float:
        return np.nan

    def review(self) -> None:
        """Ends the reviews: retuning would pass agents' data around without messages."""
        self.review_due = sys.maxsize

    def explainer(self) -> Callable[[], Explanation]:
        tuning = None if self.compiled is None else self.compiled.tuning
        return functools.partial(_explain, self.splitting, self.inputs, self.plan.reason, tuning)

    def _new_writer(self) -> InputWriter:
        if self.outages is None:
            return super()._new_writer()
        assert isinstance(self.compiled, NetworkSample)
        return _OutageWriter(self.inputs, self.compiled, self.outages)


def _explain(
    splitting: NetworkSplitting, inputs: Inputs, reason: str, tuning: Tuning | None
) -> Explanation:
    """`tuning` is None until the tracker has started."""
    protocol, links, layout = splitting.protocol, splitting.links, splitting.protocol.layout
    agents = [
        AgentFacts(agent_label(a.name), len(set(layout.links[a.ports])), set(own.structure.routes))
        for a, own in zip(layout.agents, splitting.minimizers, strict=True)
    ]
    shared = [field.name for field in layout.central.variables if layout.holders[field.start] > 1]
    imperfections = {name: getattr(links, name) for name in links.imperfections}
    network = NetworkFacts(agents, layout.link_count, len(layout.unknowns), shared, imperfections)

    step: str | Tuning = protocol.step_in_words
    if isinstance(protocol, ConsensusADMM) and tuning is not None and len(tuning.metric):
        step = tuning
    others = [name_of(kind) for kind in PROTOCOLS if kind is not type(splitting.method)]
    misfits = {name: _misfit(name, splitting) for name in others}
    words = protocol.round_in_words, step, protocol.guarantee
    return explain_network(
        network, ProtocolFacts(splitting.method, reason, *words, misfits), inputs
    )


def _misfit(method: str, splitting: NetworkSplitting) -> str:
    try:
        protocol_of(method, splitting.protocol.layout, splitting.links)
    except MethodError as refusal:
        return str(refusal).removeprefix(f"{method} does not fit: ")
    return ""
