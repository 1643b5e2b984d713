"""The program of one sample on a network."""

import itertools
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from tvopt.engine.program import View
from tvopt.engine.vector import Vector
from tvopt.methods.base import Recursion
from tvopt.methods.iteration import Outcome
from tvopt.model.values import Values
from tvopt.network.rounds import Round
from tvopt.packing import Array
from tvopt.tracking.compiled_sample import CompiledSample
from tvopt.tracking.running_sample import RunningSample

_MOST_MERGED = 32  # so that a chunk of their samples stays in the cache while it is joined


class NetworkSample(RunningSample):
    """A running method's sample that also keeps the agents' copies and counts their messages."""

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self.columns |= self._counts
        del self.metrics["error_bound"]

    def inherit(self, former: CompiledSample) -> None:
        super().inherit(former)
        assert isinstance(former, NetworkSample)
        self.copies.array[:] = former.copies.array
        self.rounds.array[:] = former.rounds.array

    def _limits(self, values: Values) -> list[tuple[View, Array, Array]]:
        return list(merge_adjacent(super()._limits(values)))

    def _reached(self, recursion: Recursion, outcome: Outcome) -> Vector:
        """The new state over perfect links, since a round of lost messages looks converged."""
        assert isinstance(recursion, Round)
        if recursion.transmission.is_perfect:
            return outcome.image
        return outcome.before + self.tuning.relaxation * (recursion.ideal - outcome.before)

    def _further_updates(
        self, recursion: Recursion, outcome: Outcome, values: Values
    ) -> Iterator[tuple[Vector, Vector]]:
        yield from super()._further_updates(recursion, outcome, values)
        assert isinstance(recursion, Round)
        layout = recursion.layout
        stage = values.tape.iteration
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
            whole = recursion.confine(self._reached(recursion, outcome), self.splitting.method)
            yield self.residual, whole.distance(outcome.before) / self.tuning.relaxation
            yield self.rounds, transmission.rounds


def merge_adjacent(entries: Sequence[tuple[Any, ...]]) -> Iterator[Any]:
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
