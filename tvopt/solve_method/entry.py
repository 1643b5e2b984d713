"""The function that CVXPY calls, and the arguments that it takes."""

import dataclasses
import time
from typing import Any

import cvxpy as cp

from tvopt.errors import MethodError, ModelError, warn
from tvopt.methods.exact import Exact
from tvopt.solve_method.binding import binding_for

_OPTIONS = [field.name for field in dataclasses.fields(Exact)]
# They say how CVXPY would get to an answer, and so cannot change one that is verified.
_WITHOUT_EFFECT = {"ignore_dpp", "canon_backend", "solver_verbose", "bibtex", "requires_grad"}
_OTHER_KINDS = {"gp", "qcp", "nlp"}


class _Method(str):
    """A name whose pickle refers to this module, so that unpickling it registers the method."""

    __slots__ = ()


METHOD: str = _Method("tvopt")


def solve(
    model: Any,
    solver: Any = None,
    warm_start: bool = True,
    verbose: bool = False,
    *,
    enforce_dpp: bool = False,
    **options: Any,
) -> float:
    """Solves a `cp.Problem`, starting from its last solution or that of the last model like it.

    `options` are those of `Exact`. CVXPY's `solver` and `warm_start` are accepted, and not used.
    """
    began = time.perf_counter()
    options = _exact_options(options, solver) if options else options
    if verbose:
        options["verbose"] = True
    if enforce_dpp and not model.is_dpp():
        raise cp.error.DPPError("The problem is not DPP, which enforce_dpp=True demands.")
    try:
        status = binding_for(model, options).solve(began)
    except ModelError:
        if model.variables():
            raise
        return model.solve()
    if status == "inaccurate" and options.get("deadline") is None:
        warn(
            "Solution may be inaccurate: no solver reached the accuracy. Loosen `accuracy`, or "
            "rescale the model."
        )
    if verbose:
        milliseconds = 1e3 * model.solver_stats.solve_time
        print(f"tvopt: {model.status}, with the value {model.value:.6g}, in {milliseconds:.3g} ms")
    return model.value


def _exact_options(given: dict[str, Any], solver: Any) -> dict[str, Any]:
    others = [name for name in given if name not in _OPTIONS and name not in _WITHOUT_EFFECT]
    foreign = [name for name in others if name not in _OTHER_KINDS]
    refused = [name for name in others if (solver is None if name in foreign else given[name])]
    if refused:
        raise MethodError(
            f'solve(method="tvopt") does not take {_quoted(refused)}. It solves DCP problems, with '
            f"the options {', '.join(_OPTIONS)}. Remove the argument, or else `method`."
        )
    if foreign:
        warn(
            f'solve(method="tvopt") does not call {solver}, and so ignores {_quoted(foreign)}. '
            f"Its own options are {', '.join(_OPTIONS)}.",
            once=True,
        )
    return {name: value for name, value in given.items() if name in _OPTIONS}


def _quoted(names: list[str]) -> str:
    return ", ".join(f"`{name}`" for name in names)


cp.Problem.register_solve("tvopt", solve)
