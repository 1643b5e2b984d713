"""Puts a running method together: its split, its tuner and its analysis."""

from typing import NamedTuple

from tvopt.engine.control import Halt
from tvopt.errors import MethodError
from tvopt.guarantees.admm import ADMMAnalysis
from tvopt.guarantees.analysis import Analysis
from tvopt.guarantees.douglas_rachford import ReflectionAnalysis
from tvopt.guarantees.dual_ascent import DualAnalysis
from tvopt.guarantees.forward_backward import PrimalAnalysis
from tvopt.methods.admm import ADMMSplitting
from tvopt.methods.base import Method, Misfit, Splitting
from tvopt.methods.douglas_rachford import ReflectionSplitting
from tvopt.methods.dual_ascent import DualSplitting
from tvopt.methods.forward_backward import PrimalSplitting
from tvopt.methods.options import name_of
from tvopt.methods.registry import METHODS
from tvopt.model.model import Model
from tvopt.model.values import Values
from tvopt.tuning.admm import ADMMTuner
from tvopt.tuning.auto import choose
from tvopt.tuning.douglas_rachford import ReflectionTuner
from tvopt.tuning.dual_ascent import DualTuner
from tvopt.tuning.forward_backward import PrimalTuner
from tvopt.tuning.tuner import Tuner

_TUNERS_AND_ANALYSES: dict[type[Splitting], tuple[type[Tuner], type[Analysis]]] = {
    PrimalSplitting: (PrimalTuner, PrimalAnalysis),
    DualSplitting: (DualTuner, DualAnalysis),
    ReflectionSplitting: (ReflectionTuner, ReflectionAnalysis),
    ADMMSplitting: (ADMMTuner, ADMMAnalysis),
}


class Plan(NamedTuple):
    splitting: Splitting
    tuner: Tuner
    analysis: Analysis
    reason: str  # why "auto" chose it; empty if the user did


def plan_for(splitting: Splitting, reason: str = "") -> Plan:
    tuner_type, analysis_type = _TUNERS_AND_ANALYSES.get(type(splitting), (Tuner, Analysis))
    tuner = tuner_type(splitting)
    return Plan(splitting, tuner, analysis_type(tuner), reason)


def plan(model: Model, chosen: Method | None, known: Values | None, moving: bool) -> Plan:
    """The plan for the `chosen` method, or for the best one if that is None.

    `known` holds the coefficients, if they are known ahead, and `moving` says they may change.
    """
    if chosen is None:
        return plan_for(*choose(model, known, moving))
    known = None if moving else known
    try:
        return _checked(chosen, model, known)
    except Halt as halt:
        raise halt.kind(f"For {name_of(type(chosen))}, {halt.message}") from None
    except Misfit as misfit:
        fitting = [
            name
            for name, found in default_splits(model, known).items()
            if not isinstance(found, str)
        ]
        raise MethodError(
            f"{name_of(type(chosen))} does not fit this problem: {misfit}. "
            f"With their default options, these methods fit: {', '.join(fitting)}."
        ) from None


def default_splits(model: Model, known: Values | None) -> dict[str, Splitting | str]:
    """Each method's default split, or the reason that it has none."""
    found: dict[str, Splitting | str] = {}
    for name, kind in METHODS.items():
        try:
            found[name] = _checked(kind(), model, known).splitting
        except Misfit as misfit:
            found[name] = str(misfit)
    return found


def _checked(method: Method, model: Model, known: Values | None) -> Plan:
    chosen = plan_for(method._split(model))
    if known is not None:
        chosen.tuner.check(known)
    return chosen
