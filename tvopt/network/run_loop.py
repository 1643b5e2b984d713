"""Runs a network through many samples, and records each agent's copies."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from tvopt.engine.control import store_entries
from tvopt.engine.program import Instruction, View
from tvopt.guarantees.certifier import Certifier
from tvopt.jit.kernel import indices
from tvopt.limits import check_memory
from tvopt.network.cluster import Connection
from tvopt.network.consensus_admm import ConsensusADMM
from tvopt.network.driver import NetworkDriver
from tvopt.network.layout import Layout, concatenated
from tvopt.network.plan import network_plan
from tvopt.network.rounds import NetworkSplitting
from tvopt.network.sample import NetworkSample, merge_adjacent
from tvopt.packing import Array, Field
from tvopt.results.certificate import Certificate, Facts
from tvopt.results.copies import Copies, agent_label
from tvopt.results.run import Run
from tvopt.signals.inputs import Samples
from tvopt.signals.times import Times
from tvopt.tracking.compiled_sample import CompiledSample
from tvopt.tracking.run_loop import RunLoop


class NetworkRunLoop(RunLoop):
    """A run loop that also samples the outages and records the agents' copies."""

    driver: NetworkDriver

    def __init__(self, driver: NetworkDriver, times: Times, **options: Any) -> None:
        super().__init__(driver, times, **options)
        self._starts, self._columns = find_copies(driver.layout, self.primal.fields)
        check_memory(len(times), len(self._columns) + self.primal.kept_width)
        self._copies = np.empty((len(times), len(self._columns)))
        if driver.outages is not None:
            self.input_width += driver.layout.link_count

    def _take(self, samples: Samples, rows: slice) -> None:
        if self.driver.outages is None:
            super()._take(samples, rows)
            return
        self._is_up, error = self.driver.outages.sample(self.times[rows])
        count = len(self._is_up)
        super()._take(samples.rows(0, count), slice(rows.start, rows.start + count))
        if error is not None:
            raise error

    def _loads(self, compiled: CompiledSample, samples: Samples) -> list[tuple[View, Array]]:
        assert isinstance(compiled, NetworkSample)
        loads = list(merge_adjacent(super()._loads(compiled, samples)))
        if self.driver.outages is not None:
            loads.append((compiled.is_up.view, self._is_up))
        return loads

    def _recorders(self, compiled: CompiledSample, rows: slice, cursor: Array) -> list[Instruction]:
        assert isinstance(compiled, NetworkSample)
        copies = self._copies[rows], cursor, compiled.copies.view, indices(self._columns)
        return [*super()._recorders(compiled, rows, cursor), Instruction(store_entries, *copies)]

    def _result(self) -> Run:
        run = super()._result()
        run._copies = Copies(self._starts, self._copies[: self.done])
        if isinstance(run._certify, Certifier):
            run._certify = _network_certifier(run._certify)
        return run


def _network_certifier(certifier: Certifier) -> Callable[[], Certificate]:
    """What makes the run's certificate. It works in this process, as the cluster may be gone."""
    splitting = certifier.analysis.splitting
    assert isinstance(splitting, NetworkSplitting)
    if splitting.links.imperfections:
        reason = "Imperfect links change the operator, and the theorems are about a given one."
    elif not isinstance(splitting.protocol, ConsensusADMM):
        reason = "Only consensus ADMM has one: no agent knows the curvature of the whole problem."
    else:
        local = NetworkSplitting(splitting.protocol, splitting.links, Connection())
        return replace(certifier, analysis=network_plan(local).analysis)
    return functools.partial(Certificate, Facts(None, reason), certifier.times, {})


def find_copies(
    layout: Layout, recorded: Sequence[Field]
) -> tuple[dict[str, dict[int, int]], Array]:
    """The `starts` of `Copies` for these variables, and the copies that its rows then hold."""
    positions = {field.key: k for k, field in enumerate(recorded)}
    starts: dict[str, dict[int, int]] = {}
    columns = []
    width = 0
    for agent in layout.agents:
        held = starts[agent_label(agent.name)] = {}
        for field in agent.model.variables:
            if field.key in positions:
                held[positions[field.key]] = width
                width = width + field.size
                columns.append(agent.copies.start + field.start + np.arange(field.size))
    return starts, concatenated(columns)
