"""Which guarantee a method has on a model, before any sample is taken."""

import math

import numpy as np

from tvopt.engine.control import Halt
from tvopt.guarantees.analysis import Analysis, why_not_contracting
from tvopt.guarantees.duality_bound import may_be_bounded
from tvopt.guarantees.rates import SLOWEST
from tvopt.methods.steps import Tuning
from tvopt.model.model import Model
from tvopt.model.values import Values
from tvopt.results.certificate import rate_text

_TRACKING = (
    "{state} stays within δ/(1 − L) of the fixed point {state}* in the long run, if that drifts by "
    "at most δ a sample (Theorem 3.1b)"
)
_MEAN_RESIDUAL = (
    "the mean squared residual tends to at most δ(4X + δ)·α/(1 − α), for a drift δ and states of "
    "norm at most X (Theorem 3.1a)"
)
_SOLVED_BOUND = (
    "`error_bound` is proven by duality when it is read, if the cost is strongly convex along the "
    "equalities"
)


def describe_guarantees(
    analysis: Analysis, tuning: Tuning | None, values: Values | None, moving: bool
) -> list[tuple[str, str]]:
    """Lines for `explain`. A tuning or values of None are not known yet; `moving` ones change."""
    if not analysis.is_averaged:
        return [
            ("none", "the method has not been analysed"),
            *describe_duality_bound(analysis.model),
        ]
    try:
        alpha, rate = _constants(analysis, tuning, values)
    except Halt as halt:
        return [("none", f"at the present coefficients, {halt.message}")]
    tracking = _TRACKING.format(state=analysis.splitting.state_name)
    when = " at the present coefficients" if moving else ""
    averaged = "averaged" if alpha is None else f"averaged with α = {alpha:.4g}{when}"

    if rate is not None and rate < SLOWEST and tuning is not None:
        lines = [("a step", f"{averaged}; a contraction with L = {_rate(rate, analysis)}")]
        lines.append(("tracking", tracking))
    elif rate is not None and rate < SLOWEST:
        lines = [("a step", "averaged; a contraction, whose L follows from the tuned step")]
        lines.append(("tracking", tracking))
    elif rate is None and not analysis.why_no_contraction:
        lines = [("a step", f"{averaged}; a contraction if {analysis.contracts_if}")]
        lines += [("tracking", f"if so, {tracking}"), ("residual", _MEAN_RESIDUAL)]
    else:
        lines = [("a step", f"{averaged}, but not known to contract")]
        lines += [("residual", _MEAN_RESIDUAL), ("bounded", _boundedness(analysis))]
        lines.append(
            ("missing", f"a bound on the error ahead of a run. {why_not_contracting(analysis)}")
        )
        lines += describe_duality_bound(analysis.model)
    lines.append(("safe steps", _safe_steps(analysis, values, when)))
    if analysis.method.predict:
        lines.append(("prediction", "δ is then the part of the drift that is not anticipated"))
    return lines


def describe_duality_bound(model: Model) -> list[tuple[str, str]]:
    return [("error bound", _SOLVED_BOUND)] if may_be_bounded(model) else []


def _constants(
    analysis: Analysis, tuning: Tuning | None, values: Values | None
) -> tuple[float | None, float | None]:
    """α and L of one step, as far as they are known."""
    if tuning is None and values is not None and not analysis.why_no_contraction:
        # Whether a step contracts does not depend on its length.
        trial = Tuning(np.ones(analysis.splitting.state_size), 1.0)
        return None, _constants(analysis, trial, values)[1]
    if tuning is None or values is None:
        return None, None
    steps = analysis.tuner.trace_operator(values, tuning).steps
    alpha = float(analysis.alpha(analysis.relative_step(steps).array, tuning.relaxation)[0])
    if analysis.why_no_contraction:
        return alpha, None
    return alpha, float(analysis.contraction(values, steps, tuning, thorough=True).rate.array[0])


def _rate(rate: float, analysis: Analysis) -> str:
    method = analysis.method
    text = rate_text(rate)
    if method.iterations == 1 or method.tol is not None:
        return text
    return f"{text}, or {rate**method.iterations:.4g} a sample"


def _boundedness(analysis: Analysis) -> str:
    state = analysis.splitting.state_name
    if analysis.method.bound == "slater":
        return "by the ball that a strictly feasible point gives, which holds every p*"
    if analysis.method.bound is not None:
        return f"by `bound`, which must hold the fixed point {state}*"
    if state == "x":
        return "if the feasible set is compact; otherwise `bound=` supplies X"
    slater = ', or for inequalities bound="slater",' if state == "p" else ""
    return f"not for certain: a `bound=` that holds {state}*{slater} supplies X"


def _safe_steps(analysis: Analysis, values: Values | None, when: str) -> str:
    if not analysis.tuner.step_limit:
        return "any λ > 0"
    share = min(1.0, 2 - (analysis.method.relaxation or 1.0))
    limit = analysis.tuner.step_limit + ("" if share == 1 else " · (2 − relaxation)")
    is_tuned = analysis.method.step is None
    tuned = ", for a `step=` of your own; tuned steps are safe" if is_tuned else ""
    if values is None:
        return f"0 < λ < {limit}, checked at each sample{tuned}"
    longest = share * analysis.tuner.longest_step(values)
    return "any λ > 0" if longest == math.inf else f"0 < λ < {limit} = {longest:.4g}{when}{tuned}"
