"""Checks the oracle against solvers of other kinds."""

import cvxpy as cp
import numpy as np

from benchmarks.replay import Recording
from benchmarks.tools import Loop

_SAMPLES = 10
_LARGE = 1000  # entries of the decision


def disagreement(recording: Recording) -> float:
    """The worst error, by the oracle, of the nearest other solver at some evenly spread samples.

    Clarabel loses digits on degenerate samples and in bad units. Where it is not close, DAQP is
    asked too, if the model is a QP that is small enough for dense matrices.
    """
    model, tables = recording.problem, recording.tables
    is_large = recording.x.size > _LARGE
    others = [Loop(model, tables, cp.CLARABEL, 1e-12 if model.is_qp() else 1e-11)]
    if model.is_qp() and not is_large:
        active_set = Loop(model, tables, cp.DAQP, 1e-11)
        active_set.options["eta_prox"] = 1e-11  # ends its loop for a singular Hessian
        others.append(active_set)

    def nearest(k: int) -> float:
        least = np.inf
        for other in others:
            if least > recording.tolerance / 100:
                other.step(other.prepare(k))
                least = min(least, recording.error(k, other.values(recording.scored)))
        return least

    count = 1 if is_large else min(_SAMPLES, len(recording.checked))
    return max(nearest(part[-1]) for part in np.array_split(recording.checked, count))
