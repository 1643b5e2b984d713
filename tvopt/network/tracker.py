"""The tracker of a network: an ordinary one that also keeps copies and counts messages."""

import functools
import itertools
import sys
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from tvopt.engine.control import store_entries
from tvopt.engine.program import Instruction, View
from tvopt.engine.vector import Vector
from tvopt.guarantees.certifier import Certifier
from tvopt.jit.kernel import indices
from tvopt.methods.base import Recursion
from tvopt.methods.iteration import Outcome
from tvopt.model.values import Values
from tvopt.network.cluster import Connection
from tvopt.network.consensus_admm import ConsensusADMM
from tvopt.network.explanation import explain
from tvopt.network.layout import Layout, joined, models_of
from tvopt.network.outages import Outages
from tvopt.network.plan import network_plan
from tvopt.network.rounds import NetworkSplitting, Round
from tvopt.packing import Array, Field
from tvopt.results.certificate import Certificate, Facts
from tvopt.results.copies import Copies, label_of
from tvopt.results.run import Run
from tvopt.signals.inputs import Inputs, Samples
from tvopt.signals.times import Times
from tvopt.tracking.compiled_sample import CompiledSample
from tvopt.tracking.explanation import Explanation
from tvopt.tracking.input_writer import InputWriter
from tvopt.tracking.pacing import check_memory
from tvopt.tracking.run_loop import RunLoop
from tvopt.tracking.running_driver import RunningDriver
from tvopt.tracking.running_sample import RunningSample
from tvopt.tracking.tracker import Tracker

_MOST_MERGED = 32  # so that a chunk of their samples stays in the cache while it is joined


class NetworkSample(RunningSample):
    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self.columns |= self._counts
        del self.metrics["error_bound"]

    def inherit(self, former: CompiledSample) -> None:
        super().inherit(former)
        assert isinstance(former, NetworkSample)
        self.copies.array[:], self.rounds.array[:] = former.copies.array, former.rounds.array

    def _limits(self, values: Values) -> list[tuple[View, Array, Array]]:
        return list(_merged(super()._limits(values)))

    def _reached(self, recursion: Recursion, outcome: Outcome) -> Vector:
        """Over perfect links, since a round that loses its messages would look like convergence."""
        assert isinstance(recursion, Round)
        if recursion.transmission.is_perfect:
            return outcome.state
        change = self.tuning.relaxation * (recursion.ideal - outcome.before)
        return recursion.confine(outcome.before + change, self.splitting.method)

    def _further_updates(
        self, recursion: Recursion, outcome: Outcome, values: Values
    ) -> Iterator[tuple[Vector, Vector]]:
        yield from super()._further_updates(recursion, outcome, values)
        assert isinstance(recursion, Round)
        layout, stage = recursion.layout, values.tape.iteration
        transmission = recursion.transmission
        counts = {
            "disagreement": recursion.copies.distance(recursion.mean[layout.unknowns]),
            "messages": outcome.taken * float(layout.link_count),
            "messages_lost": transmission.lost,
        }
        kept = {name: Vector.variable(np.zeros(1), stage) for name in counts}
        self._counts = {name: each.view for name, each in kept.items()}
        self.copies = Vector.variable(self.x.array[layout.unknowns], stage)
        self.rounds = transmission.rounds_before
        self.is_up = transmission.is_up
        yield from ((kept[name], count.stored()) for name, count in counts.items())
        yield self.copies, recursion.copies
        if not transmission.is_perfect:
            whole = self._reached(recursion, outcome)
            yield self.residual, whole.distance(outcome.before) / self.tuning.relaxation
            yield self.rounds, transmission.rounds


class _OutageWriter(InputWriter):
    """Also writes which links are up."""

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
    splitting: NetworkSplitting
    sample_type = NetworkSample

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
        """No more than `review`, for the same reason."""
        return False

    def error_bound(self) -> float:
        return np.nan

    def review(self) -> None:
        """Retuning would let one agent's data reach all others without a message."""
        self.review_due = sys.maxsize

    def explainer(self) -> Callable[[], Explanation]:
        tuning = None if self.compiled is None else self.compiled.tuning
        return functools.partial(explain, self.splitting, self.inputs, self.plan.reason, tuning)

    def _new_writer(self) -> InputWriter:
        if self.outages is None:
            return super()._new_writer()
        assert isinstance(self.compiled, NetworkSample)
        return _OutageWriter(self.inputs, self.compiled, self.outages)


class NetworkRunLoop(RunLoop):
    driver: NetworkDriver

    def __init__(self, driver: NetworkDriver, times: Times, **options: Any) -> None:
        super().__init__(driver, times, **options)
        self._starts, self._columns = _find_copies(driver.layout, self.primal.fields)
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
        loads = list(_merged(super()._loads(compiled, samples)))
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
            run._certify = _for_network(run._certify)
        return run


class NetworkTracker(Tracker):
    """A running method on a network, made by `Network.tracker`."""

    _driver: NetworkDriver
    _loop_type = NetworkRunLoop

    @property
    def disagreement(self) -> float | None:
        """The distance of all copies from their means at the last step; None before the first."""
        return self._column("disagreement")

    def value(self, variable: Any, *, agent: Any = None) -> Array:
        """A copy of the agreed estimate of a variable, or of that agent's own."""
        agreed = super().value(variable)
        if agent is None:
            return agreed
        copies = Copies(self._starts, self._driver.copies)
        return copies.read(self._field(variable), self._driver.model.variables, agent)

    @functools.cached_property
    def _starts(self) -> dict[str, dict[int, int]]:
        return _find_copies(self._driver.layout, self._driver.model.variables)[0]


def _merged(entries: Sequence[tuple[Any, ...]]) -> Iterator[Any]:
    """Joins the views of θ that adjoin, and the arrays beside them along their last axis.

    A network has many small parameters, and one instruction serves dozens.
    """
    starts = np.array([view.start for view, *_ in entries], dtype=int)
    stops = starts + [view.shape[0] for view, *_ in entries]
    is_apart = starts != np.append(-1, stops[:-1])
    breaks = np.flatnonzero(is_apart | (np.arange(len(entries)) % _MOST_MERGED == 0))
    for first, last in itertools.pairwise([*breaks, len(entries)]):
        views, *arrays = zip(*entries[first:last], strict=True)
        whole = View(views[0].memory, views[0].start, (int(stops[last - 1] - starts[first]),))
        yield whole, *map(np.hstack, arrays)


def _for_network(certifier: Certifier) -> Callable[[], Certificate]:
    """A certificate is worked out in this process, since the cluster may be gone by then."""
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


def _find_copies(
    layout: Layout, recorded: Sequence[Field]
) -> tuple[dict[str, dict[int, int]], Array]:
    """The `starts` of `Copies` for these variables, and the copies that its rows then hold."""
    positions = {field.key: k for k, field in enumerate(recorded)}
    starts: dict[str, dict[int, int]] = {}
    columns, width = [], 0
    for agent in layout.agents:
        held = starts[label_of(agent.name)] = {}
        for field in agent.model.variables:
            if field.key in positions:
                held[positions[field.key]], width = width, width + field.size
                columns.append(agent.copies.start + field.start + np.arange(field.size))
    return starts, joined(columns)
