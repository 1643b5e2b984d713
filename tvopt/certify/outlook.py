"""Which guarantee a method has on a model, before any sample is taken."""

import math

import numpy as np

from tvopt.certify.encloser import may_be_bounded
from tvopt.engine.control import Halt
from tvopt.methods.rates import SLOWEST
from tvopt.methods.splitting import Splitting, Tuning
from tvopt.model.model import Model
from tvopt.model.values import Values
from tvopt.theory.certificate import rate_text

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


def why_not_contracting(splitting: Splitting) -> str:
    needed = f"A step is known to contract only if {splitting.contracts_if}"
    return f"{needed}. Here, {splitting.obstacle}." if splitting.obstacle else f"{needed}."


def outlook(
    splitting: Splitting, tuning: Tuning | None, values: Values | None, moving: bool
) -> list[tuple[str, str]]:
    """Lines for `explain`. A tuning or values of None are not known yet; `moving` ones change."""
    try:
        alpha, rate = _constants(splitting, tuning, values)
    except Halt as halt:
        return [("none", f"at the present coefficients, {halt.message}")]
    tracking = _TRACKING.format(state=splitting.state_name)
    when = " at the present coefficients" if moving else ""
    averaged = "averaged" if alpha is None else f"averaged with α = {alpha:.4g}{when}"

    if rate is not None and rate < SLOWEST and tuning is not None:
        lines = [("a step", f"{averaged}; a contraction with L = {_rate(rate, splitting)}")]
        lines.append(("tracking", tracking))
    elif rate is not None and rate < SLOWEST:
        lines = [("a step", "averaged; a contraction, whose L follows from the tuned step")]
        lines.append(("tracking", tracking))
    elif rate is None and not splitting.obstacle:
        lines = [("a step", f"{averaged}; a contraction if {splitting.contracts_if}")]
        lines += [("tracking", f"if so, {tracking}"), ("residual", _MEAN_RESIDUAL)]
    else:
        lines = [("a step", f"{averaged}, but not known to contract")]
        lines += [("residual", _MEAN_RESIDUAL), ("bounded", _boundedness(splitting))]
        lines.append(
            ("missing", f"a bound on the error ahead of a run. {why_not_contracting(splitting)}")
        )
        lines += solved_bound_outlook(splitting.model)
    lines.append(("safe steps", _safe_steps(splitting, values, when)))
    if splitting.method.predict:
        lines.append(("prediction", "δ is then the part of the drift that is not anticipated"))
    return lines


def solved_bound_outlook(model: Model) -> list[tuple[str, str]]:
    return [("error bound", _SOLVED_BOUND)] if may_be_bounded(model) else []


def _constants(
    splitting: Splitting, tuning: Tuning | None, values: Values | None
) -> tuple[float | None, float | None]:
    """α and L of one step, as far as they are known."""
    if tuning is None and values is not None and not splitting.obstacle:
        # Whether a step contracts does not depend on its length.
        trial = Tuning(np.ones(splitting.state_size), 1.0)
        return None, _constants(splitting, trial, values)[1]
    if tuning is None or values is None:
        return None, None
    recursion = splitting.trace(values, tuning)
    alpha = float(splitting.alpha(recursion.stride.array, tuning.relaxation)[0])
    if splitting.obstacle:
        return alpha, None
    return alpha, float(recursion.analysis(tuning)(True).rate.array[0])


def _rate(rate: float, splitting: Splitting) -> str:
    method, text = splitting.method, rate_text(rate)
    if method.iterations == 1 or method.tol is not None:
        return text
    return f"{text}, or {rate**method.iterations:.4g} a sample"


def _boundedness(splitting: Splitting) -> str:
    state = splitting.state_name
    if splitting.method.bound == "slater":
        return "by the ball that a strictly feasible point gives, which holds every p*"
    if splitting.method.bound is not None:
        return f"by `bound`, which must hold the fixed point {state}*"
    if state == "x":
        return "if the feasible set is compact; otherwise `bound=` supplies X"
    slater = ', or for inequalities bound="slater",' if state == "p" else ""
    return f"not for certain: a `bound=` that holds {state}*{slater} supplies X"


def _safe_steps(splitting: Splitting, values: Values | None, when: str) -> str:
    if not splitting.step_limit:
        return "any λ > 0"
    share = min(1.0, 2 - (splitting.method.relaxation or 1.0))
    limit = splitting.step_limit + ("" if share == 1 else " · (2 − relaxation)")
    tuned = ", for a `step=` of your own; tuned steps are safe" * (splitting.method.step is None)
    if values is None:
        return f"0 < λ < {limit}, checked at each sample{tuned}"
    longest = share * splitting.longest_step(values)
    return "any λ > 0" if longest == math.inf else f"0 < λ < {limit} = {longest:.4g}{when}{tuned}"
