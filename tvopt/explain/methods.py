"""What `explain` says: the pieces, their constants, the step, and the other methods."""

import numpy as np

from tvopt.engine.vector import Vector
from tvopt.explain.explanation import Explanation, render
from tvopt.explain.guarantees import describe_duality_bound, describe_guarantees
from tvopt.methods.base import Splitting
from tvopt.methods.exact import Exact
from tvopt.methods.options import MethodOptions, name_of, settings_of
from tvopt.methods.steps import Tuning
from tvopt.model.terms import Terms
from tvopt.model.values import MovingValues, Values
from tvopt.oracles.curvature import curvature
from tvopt.oracles.smooth import Hessian, Smooth, is_smooth
from tvopt.oracles.structure import Route
from tvopt.packing import Array
from tvopt.plan import Plan, default_splits
from tvopt.signals.inputs import Inputs
from tvopt.solver.solve import Solver
from tvopt.tuning.tuner import Tuner
from tvopt.wording import listed

ROUTES = {
    Route.SEPARABLE: "closed form",
    Route.LINEAR_SYSTEM: "a cached factorization",
    Route.INNER_SOLVE: "an exact inner solve",
}


def explain_exact(
    method: Exact, inputs: Inputs, state: tuple[list[tuple[str, str]], Array] | None
) -> Explanation:
    """Explains `Exact`. `state` is the solver's account and the parameters of a started tracker."""
    model = inputs.model
    if state is None:
        values = inputs.known_values()
        moving = [
            field.span
            for field in model.parameters
            if field.key in inputs.unset or inputs.feeds[field.key].signal is not None
        ]
        ahead = MovingValues(model, model.generic if values is None else values.theta, moving)
        solver = Solver(model.terms, Hessian.zero(model.size), ahead)
        solver.trace(Vector.zeros(model.size), ahead.tape.iteration)
        steps = solver.describe()
    else:
        steps, theta = state
        values = _values_at(inputs, theta)
    guarantee = [
        (
            "optimal",
            "is said only once the optimality conditions hold on the sample's own data, to a "
            f"relative accuracy of {method.accuracy:g}",
        ),
        ("no solution", 'the status is "infeasible" or "unbounded", and the last decision is held'),
        *describe_duality_bound(model),
    ]
    if method.deadline is not None:
        late = f'after {method.deadline:g} s, the best point so far is returned as "inaccurate"'
        guarantee.append(("deadline", late))
    return render(
        [
            ("Problem", _overview(inputs, values)),
            (f"Method: exact{describe_options(method)}", steps),
            ("Guarantee", guarantee),
        ]
    )


def explain_custom(
    label: str, splitting: Splitting, inputs: Inputs, theta: Array | None
) -> Explanation:
    """Explains a `Custom` method, by forward-backward's splitting. `theta` is the last sample."""
    values = _values_at(inputs, theta)
    method = [(key, _describe(terms, splitting)) for key, terms in splitting.pieces.items()]
    method.append(("prox", _subproblems(splitting)))
    status = "is judged by one forward-backward step from each decision"
    return render(
        [
            ("Problem", _overview(inputs, values)),
            (f"Method: {label}, your own update", method),
            ("Guarantee", [("convergence", "is up to the update"), ("status", status)]),
        ]
    )


def explain(chosen: Plan, inputs: Inputs, state: tuple[Tuning, Array] | None) -> Explanation:
    """Explains a running method. `state` is the tuning and the parameters of a started tracker."""
    splitting = chosen.splitting
    model = inputs.model
    values = _values_at(inputs, None if state is None else state[1])
    tuning = _tuning_ahead(chosen.tuner, values) if state is None else state[0]
    name = name_of(type(splitting.method))

    method = [("why", chosen.reason)] if chosen.reason else []
    method += [(key, _describe(terms, splitting)) for key, terms in splitting.pieces.items()]
    method += [
        ("subproblems", _subproblems(splitting)),
        ("step", _step(chosen.tuner, tuning, values)),
    ]
    others = [
        (other, f"does not fit: {found}" if isinstance(found, str) else _fits(found))
        for other, found in default_splits(model, values).items()
        if other != name
    ]
    return render(
        [
            ("Problem", _overview(inputs, values)),
            (f"Method: {name}{describe_options(splitting.method)}", method),
            (
                "Guarantee",
                describe_guarantees(chosen.analysis, tuning, values, inputs.coefficients_move),
            ),
            ("Other methods", others),
        ]
    )


def _values_at(inputs: Inputs, theta: Array | None) -> Values | None:
    """The values at θ or, before the first sample, as far as they are known."""
    model = inputs.model
    return inputs.known_values() if theta is None else Values(model, model.slots.complete(theta))


def _tuning_ahead(tuner: Tuner, values: Values | None) -> Tuning | None:
    needs_sample = tuner.needs_a_sample and tuner.method.step is None
    return None if values is None or needs_sample else tuner.tune(values.theta)


def _overview(inputs: Inputs, values: Values | None) -> list[tuple[str, str]]:
    model = inputs.model
    unknowns = f"{listed(field.name for field in model.variables)}: {model.user_size} unknowns"
    if model.size > model.user_size:
        lowered = [f"`{each.label}`" for each in model.origins if each.is_lowered]
        unknowns += f", and {model.size - model.user_size} auxiliary ones for the cones"
        unknowns += f" of {', '.join(lowered[:3])}" if lowered else ""
    moving = listed(feed.field.name for feed in inputs.driven) or "no parameter has a signal"
    lines = [("variables", unknowns), ("moving", moving)]
    smooth = model.terms.with_unknowns().where(is_smooth).split_on(model.auxiliary)[1]
    if smooth and values is not None:
        f = Smooth(smooth, model.user_size, values)
        m, M = curvature(f.floor).least.array[0], curvature(f.ceiling).greatest.array[0]
        changing = ", derived again as the parameters move" if inputs.coefficients_move else ""
        lines.append(("smooth part", f"m = {m:.4g}, M = {M:.4g}{changing}"))
    elif smooth:
        lines.append(("smooth part", "m and M are derived from the parameters at each sample"))
    return lines


def describe_options(method: MethodOptions) -> str:
    defaults = settings_of(type(method)())
    changed = [f"{k}={v}" for k, v in settings_of(method).items() if v != defaults.get(k)]
    return f" ({', '.join(changed)})" if changed else ""


def _describe(terms: Terms, splitting: Splitting) -> str:
    if not terms:
        return "nothing"
    kinds = ", ".join(term.function.name for term in terms)
    rows = sum(term.argument.size for term in terms)
    named = splitting.model.name(terms)
    return f"{named} [{kinds}]" if named else f"{rows} rows, made by the compiler"


def _subproblems(splitting: Splitting) -> str:
    if not splitting.minimizers:
        return "none"
    routes = np.unique(np.concatenate([each.structure.routes for each in splitting.minimizers]))
    text = "solved by " + " and ".join(ROUTES[Route(route)] for route in routes)
    text = text.replace("by closed", "in closed").replace("form and a", "form and by a")
    return text + (f", for {_inner_terms(splitting)}" if splitting.needs_inner_solve else "")


def _inner_terms(splitting: Splitting) -> str:
    pieces = [each.routed(Route.INNER_SOLVE) for each in splitting.minimizers]
    return " and for ".join(splitting.model.name(terms) for terms in pieces if terms)


def _fits(splitting: Splitting) -> str:
    return "fits, with an inner solve in each step" if splitting.needs_inner_solve else "fits"


def _step(tuner: Tuner, tuning: Tuning | None, values: Values | None) -> str:
    if tuner.method.step is not None:
        return f"λ = {tuner.method.step:.4g}, as given, with no rescaling"
    if tuning is None or values is None:
        return "λ and the scaling are tuned on the first sample"
    step = tuning.step or tuner.trace_steps(values, tuning).step.array[0]
    low, high = step * tuning.metric.min(), step * tuning.metric.max()
    is_even = np.isclose(low, high, atol=0)
    lengths = f"λ = {low:.4g}" if is_even else f"λ from {low:.4g} to {high:.4g} by entry"
    relaxed = "" if tuning.relaxation == 1 else f", relaxation {tuning.relaxation:.3g}"
    return f"{lengths}{relaxed}, tuned"
