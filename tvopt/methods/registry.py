"""Methods by name."""

from typing import Any

from tvopt.errors import MethodError
from tvopt.methods.admm import ADMM
from tvopt.methods.base import Method
from tvopt.methods.custom import Custom
from tvopt.methods.douglas_rachford import DouglasRachford
from tvopt.methods.dual_ascent import DualAscent
from tvopt.methods.exact import Exact
from tvopt.methods.forward_backward import ForwardBackward, ProjectedGradient, ProximalPoint
from tvopt.methods.gradient_tracking import GradientTracking
from tvopt.methods.options import name_of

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
