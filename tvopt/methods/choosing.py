"""Dividing the terms: as the user chose, or so that every subproblem has a closed form."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from tvopt.errors import MethodError
from tvopt.functions import NONPOS, ZERO
from tvopt.methods.minimizer import Minimizer
from tvopt.model.affine import Affine
from tvopt.model.model import Model
from tvopt.model.rows import directions
from tvopt.model.terms import Term, Terms
from tvopt.oracles.smooth import is_quadratic
from tvopt.oracles.structure import Role, Route, roles


def chosen_terms(model: Model, chosen: Iterable[Any], option: str) -> tuple[Terms, Terms]:
    """The terms that the user's objective terms or constraints stand for, and the rest."""
    marked = np.zeros(len(model.origins), dtype=bool)
    by_identity = {id(origin.source): k for k, origin in enumerate(model.origins)}
    for each in chosen:
        if id(each) in by_identity and model.origins[by_identity[id(each)]].is_constraint:
            found = [by_identity[id(each)]]
        else:
            found = [k for k, origin in enumerate(model.origins) if origin.matches(each)]
        if not found:
            raise MethodError(
                f"`{option}` lists `{str(each)[:80]}`, which is not a term or a constraint of this "
                "problem. Pass the objects that the problem was built from."
            )
        marked[found] = True
    return model.terms.with_unknowns().split(lambda term: marked[term.origins])


@dataclass(frozen=True)
class ClosedSplit:
    """f(x) + direct(x) + lifted(y) with y = `rows`(x).

    f is a quadratic under equalities. The other two have a separable prox; `lifted` numbers its
    unknowns from 0.
    """

    f: Terms
    direct: Terms
    rows: Affine
    lifted: Terms


def closed_split(model: Model) -> ClosedSplit:
    quadratics, others = model.terms.with_unknowns().split(is_quadratic)

    # An equality belongs to the linear system, unless it cuts a box into a simplex or the like.
    boxed = others.where(lambda term: term.function == NONPOS and roles(term) == Role.BOUND)
    free = ~boxed.columns(model.size)
    equalities, others = others.split(
        lambda term: term.function == ZERO and term.touches(free) | (roles(term) == Role.BOUND)
    )

    direct, rest = Terms(), others
    for admit in (_anything, _simplices, _single_entries):
        open_columns = ~direct.columns(model.size)
        candidates, rest = rest.split(admit)
        minimizer = Minimizer.proximal(candidates, model.size, model.generic)
        closed = (minimizer.structure.routes == Route.SEPARABLE) & open_columns
        refused, taken = candidates.split(lambda term, ok=closed: term.touches(~ok))  # type: ignore[misc]
        direct, rest = direct + taken, rest + refused
    more, rest = rest.split(lambda term: term.function == ZERO)
    return ClosedSplit(quadratics + equalities + more, direct, *_lift(rest))


def _anything(term: Term) -> bool:
    return True


def _simplices(term: Term) -> Any:
    return (term.function == ZERO) | np.isin(roles(term), (Role.BOUND, Role.KINK))


def _single_entries(term: Term) -> Any:
    return np.isin(roles(term), (Role.BOUND, Role.KINK))


def _lift(terms: Terms) -> tuple[Affine, Terms]:
    """Gives each term unknowns of its own. Parallel inequalities share one."""
    rows = []
    lifted = []
    size = 0
    for term in terms:
        if term.function == NONPOS:
            leaders, labels, factors = directions(term.argument)
            rows.append(term.argument[leaders].linear)
            argument = Affine.unknowns(size + labels) * factors + term.argument.offset
        else:
            rows.append(term.argument)
            argument = Affine.unknowns(size + np.arange(term.argument.size))
        lifted.append(term.on(argument))
        size += rows[-1].size
    return Affine.stack(rows), Terms(lifted)
