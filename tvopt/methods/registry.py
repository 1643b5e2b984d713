"""Methods by name, which of them fit a model, and the automatic choice."""

from typing import Any, NamedTuple

from tvopt.engine.control import Halt
from tvopt.errors import MethodError
from tvopt.methods.admm import ADMM
from tvopt.methods.auto import choose
from tvopt.methods.custom import Custom
from tvopt.methods.douglas_rachford import DouglasRachford
from tvopt.methods.dual_ascent import DualAscent
from tvopt.methods.exact import Exact
from tvopt.methods.forward_backward import ForwardBackward, ProjectedGradient, ProximalPoint
from tvopt.methods.gradient_tracking import GradientTracking
from tvopt.methods.options import Method, name_of
from tvopt.methods.splitting import Misfit, Splitting
from tvopt.model.model import Model
from tvopt.model.values import Values

METHODS: dict[str, type[Method]] = {
    name_of(kind): kind
    for kind in (
        ProjectedGradient,
        ProximalPoint,
        ForwardBackward,
        DualAscent,
        DouglasRachford,
        ADMM,
    )
}


class Plan(NamedTuple):
    splitting: Splitting
    reason: str  # why "auto" chose it; empty if the user did


def as_method(method: Any) -> Method | Exact | Custom | None:
    """None stands for "auto"."""
    kinds: dict[str, type[Method | Exact]] = {
        **METHODS,
        "exact": Exact,
        "gradient_tracking": GradientTracking,
    }
    if isinstance(method, Method | Exact | Custom):
        return method
    if isinstance(method, type) and method in kinds.values():
        return method()
    if isinstance(method, str) and method in ("auto", *kinds):
        return None if method == "auto" else kinds[method]()
    raise MethodError(
        f"Unknown method {method!r}. Use 'auto', {', '.join(map(repr, kinds))}, or an object "
        "such as tvopt.ADMM(iterations=5) or tvopt.Custom(update)."
    )


def plan(model: Model, chosen: Method | None, known: Values | None, moving: bool) -> Plan:
    """`known` holds the coefficients, if they are known ahead; `moving` says they may change."""
    if chosen is None:
        return Plan(*choose(model, known, moving))
    known = None if moving else known
    try:
        return Plan(_split(chosen, model, known), "")
    except Halt as halt:
        raise halt.kind(f"For {name_of(type(chosen))}, {halt.message}") from None
    except Misfit as misfit:
        fitting = [
            name for name, found in verdicts(model, known).items() if not isinstance(found, str)
        ]
        raise MethodError(
            f"{name_of(type(chosen))} does not fit this problem: {misfit}. "
            f"With their default options, these methods fit: {', '.join(fitting)}."
        ) from None


def verdicts(model: Model, known: Values | None) -> dict[str, Splitting | str]:
    """Each method's default split, or the reason that it has none."""
    found: dict[str, Splitting | str] = {}
    for name, kind in METHODS.items():
        try:
            found[name] = _split(kind(), model, known)
        except Misfit as misfit:
            found[name] = str(misfit)
    return found


def _split(method: Method, model: Model, known: Values | None) -> Splitting:
    splitting = method._split(model)
    if known is not None:
        splitting.check(known)
    return splitting
