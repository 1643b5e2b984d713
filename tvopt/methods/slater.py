"""The ball that holds every optimal multiplier of a problem with a strictly feasible point."""

from dataclasses import replace

import numpy as np

from tvopt.engine.control import Halt
from tvopt.engine.vector import Out, Vector, apply, assign, concatenate
from tvopt.errors import MethodError
from tvopt.functions import LINEAR, NONPOS
from tvopt.jit.kernel import Floats, kernel
from tvopt.model.affine import Affine
from tvopt.model.model import Model
from tvopt.model.terms import Term, Terms
from tvopt.model.values import Values
from tvopt.oracles.metrics import measure
from tvopt.packing import Array
from tvopt.solver.solve import Unsolved, solve_exactly

_FEASIBLE = 1e-8  # the violation, relative to the margin, up to which a point lies in X
_NARROWEST = 1e-7  # a margin, relative to the right-hand sides, that is more than rounding
_RENEWAL = 0.25  # the share of its first margin at which a point is replaced
_NO_POINT = (
    'no point satisfies the dualized inequalities strictly, as bound="slater" needs. Loosen '
    "them, leave the tight ones out of `dualize`, or pass a tvopt.Ball."
)


def slater_radius(rows: Term, rest: Terms, minimizer: Vector, values: Values) -> Vector:
    """Traces (f(x̄) − q(0))/γ, where `minimizer` attains q(0), the least f on X.

    The point x̄ is kept from sample to sample, until the constraints come too near it.
    """
    model = values.model
    stage = values.tape.sample
    point = Vector.variable(np.zeros(model.user_size), stage)
    needed = Vector.variable(np.full(1, np.nan), stage)

    def assess() -> Vector:
        objective, violation = measure(values, point)
        margin = -values.evaluate(rows.argument, point).max()
        return concatenate([objective * model.sign, violation, margin])

    found = Vector.variable(np.zeros(3), stage)
    assign(found, assess(), stage)
    theta = values.parameters().view
    with stage.guarded(_skip_if_interior, found.view, needed.view):
        stage.emit(_find_point, point.view, needed.view, theta, rows, rest, model)
        assign(found, assess(), stage)
    least = measure(values, minimizer[: model.user_size])[0] * model.sign
    return apply(_radius, Out(1), found[:1], least, found[2:])


def _find_point(
    point: Array, needed: Array, parameters: Array, rows: Term, rest: Terms, model: Model
) -> None:
    """The cheapest point among those with half of the widest margin."""
    theta = np.r_[parameters, np.zeros(model.slots.count - len(parameters))]
    values = Values(model, model.slots.complete(theta))
    size = model.size
    sides = np.abs(values.vector(rows.argument).array)
    scale = sides[np.isfinite(sides)].max(initial=1.0)

    def with_margin(margin: Affine) -> list[Term]:
        return [replace(rows.on(rows.argument + margin.broadcast((rows.count,))), function=NONPOS)]

    margin = Affine.unknowns(np.array([size]))
    widening = [Term.of(LINEAR, -margin), Term.of(NONPOS, margin - Affine.constant([scale]))]
    # Terms such as a logarithm restrict x too, so all but the smooth ones stay, at no weight.
    domain = Terms(
        term if term.function.is_set else replace(term, weight=Affine.zeros(term.count))
        for term in rest.where(lambda term: term.function.smoothness is None)
    )
    try:
        widest = solve_exactly(domain + with_margin(margin) + widening, size + 1, values).x.array
        if widest[size] <= _NARROWEST * scale:
            raise Halt(MethodError, _NO_POINT)
        half = widest[size] / 2
        cheapest = solve_exactly(rest + with_margin(Affine.constant([half])), size, values)
    except Unsolved:
        raise Halt(MethodError, _NO_POINT) from None
    point[:] = cheapest.x.array[: model.user_size]
    needed[0] = _RENEWAL * half


@kernel
def _skip_if_interior(found: Floats, needed: float, length: int) -> int:
    cost, violation, margin = found[0], found[1], found[2]
    return length if margin >= needed and violation <= _FEASIBLE * margin and cost < np.inf else 0


@kernel
def _radius(out: Floats, cost: float, least: float, margin: float) -> None:
    out[0] = max(cost - least, 0.0) / margin
