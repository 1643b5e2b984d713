"""Checks the oracle against solvers of other kinds."""

import cvxpy as cp
import numpy as np

from benchmarks.replay import Recording
from benchmarks.tools import Loop

_SAMPLES = 10


def disagreement(recording: Recording) -> float:
    """The worst error, by the oracle, of the nearest other solver at some evenly spread samples.

    An interior-point method loses digits on a degenerate sample, and DAQP is slow on a large
    one, so DAQP is asked only where Clarabel is not close.
    """
    model, tables = recording.problem, recording.tables
    others = [Loop(model, tables, cp.CLARABEL, 1e-12 if model.is_qp() else 1e-11)]
    others += [Loop(model, tables, cp.DAQP, 1e-11)] * model.is_qp()

    def nearest(k: int) -> float:
        least = np.inf
        for other in others:
            if least > recording.tolerance / 100:
                other.step(other.prepare(k))
                least = min(least, recording.error(k, other.values(recording.scored)))
        return least

    count = 1 if recording.x.size > 1000 else _SAMPLES
    return max(nearest(part[-1]) for part in np.array_split(recording.checked, count))
