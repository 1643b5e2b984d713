"""Error against time per sample on one workload: a curve for each tool."""

import dataclasses
from dataclasses import dataclass

import numpy as np

import tvopt
from benchmarks.cases import Case, Result
from benchmarks.peers import Direct, cvxpy_loop
from tvopt.methods.base import Method

_ITERATIONS = (1, 2, 3, 5, 8, 12, 20, 30, 50, 80)
_REFERENCE_ACCURACY = 1e-8  # errors below it cannot be told apart
_RIVALS = (
    tvopt.ProximalPoint,
    tvopt.ForwardBackward,  # projected gradient is its special case
    tvopt.DualAscent,
    tvopt.DouglasRachford,
    tvopt.ADMM,
)

Curve = list[Result]


@dataclass
class Race:
    case: Case
    loop: Result
    peer: Curve  # at 1, 5 and 25 iterations
    plain: Curve  # the method that "auto" chose, at more and more iterations
    predicting: Curve
    rivals: list[Result]  # the other methods
    with_metrics: Result

    @property
    def auto(self) -> Result:
        return self.plain[0]

    @property
    def as_accurate(self) -> Result | None:
        """Our quickest setting with no more error than the peer has at 25 iterations."""
        enough = [r for r in self.plain + self.predicting if r.error <= self.peer[-1].error]
        return min(enough, key=lambda result: result.seconds, default=None)

    @property
    def regret(self) -> tuple[float, str]:
        """The error of "auto" over that of the best other method at its defaults, in equal time.

        Against a slower method "auto" takes more iterations. A quicker one could sample more
        often, which lowers its error in proportion.
        """
        ratios = [(1.0, "none better")]
        for rival in self.rivals:
            error = rival.error * min(1.0, rival.seconds / self.auto.seconds)
            ours = _error_at(self.plain, rival.seconds)
            ratios.append((ours / max(error, _REFERENCE_ACCURACY), rival.label))
        return max(ratios, key=lambda ratio: ratio[0])


def race(case: Case) -> Race:
    direct = Direct(case)
    peer = [direct.track(iterations) for iterations in (1, 5, 25)]
    method = case.problem.tracker().method
    goal = peer[-1].error / 3
    plain = _curve(case, method, error=goal)
    predicting = _curve(case, dataclasses.replace(method, predict=1), error=goal)
    rivals = [
        case.track(kind(), kind.__name__)
        for kind in _RIVALS
        if kind is not type(method) and _is_compiled(case, kind())
    ]
    with_metrics = case.track(method, metrics=True)
    return Race(case, cvxpy_loop(case), peer, plain, predicting, rivals, with_metrics)


def _curve(case: Case, method: Method, error: float) -> Curve:
    """More iterations, until the error is that small."""
    curve = []
    for iterations in _ITERATIONS:
        label = f"{type(method).__name__} ×{iterations}" + ", predict=1" * method.predict
        curve.append(case.track(dataclasses.replace(method, iterations=iterations), label))
        if curve[-1].error <= max(error, _REFERENCE_ACCURACY):
            break
    return curve


def _is_compiled(case: Case, method: Method) -> bool:
    """A method that needs an inner solve is no quicker than the CVXPY loop."""
    try:
        return not case.problem.tracker(method)._driver.splitting.needs_inner_solve
    except tvopt.MethodError:
        return False


def _error_at(curve: Curve, seconds: float) -> float:
    times = np.maximum.accumulate([result.seconds for result in curve])
    errors = np.maximum([result.error for result in curve], _REFERENCE_ACCURACY)
    return float(np.exp(np.interp(np.log(seconds), np.log(times), np.log(errors))))
