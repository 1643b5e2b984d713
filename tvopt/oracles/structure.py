"""Finds, from the pattern of a sum of terms, where its minimizer has a closed form."""

from dataclasses import replace
from enum import IntEnum

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from tvopt.functions import ABS, HINGE, LINEAR, NONPOS, SQUARE, ZERO
from tvopt.model.affine import Affine
from tvopt.model.indexing import label_distinct
from tvopt.model.rows import directions
from tvopt.model.terms import Term, Terms
from tvopt.oracles.smooth import is_quadratic
from tvopt.packing import Array


class Role(IntEnum):
    """What one group of a term does to the unknowns that it touches."""

    SLOPE = 0  # linear, or the square of one unknown
    COUPLING = 1  # a quadratic of several unknowns
    BOUND = 2  # an inequality or an equality on one unknown
    ROW = 3  # the same on several
    KINK = 4  # the absolute value or the positive part of one unknown
    CURVE = 5  # any other function of one unknown
    BLOCK = 6  # a norm or a set whose entries are distinct unknowns
    TANGLE = 7  # anything else


class Route(IntEnum):
    SEPARABLE = 0
    LINEAR_SYSTEM = 1
    INNER_SOLVE = 2


def roles(term: Term) -> Array:
    """The role of each group."""
    groups, columns = term.incidence
    single = np.minimum.reduceat(term.argument.widths == 1, term.starts[:-1])
    if term.function == LINEAR:
        return np.full(term.count, Role.SLOPE)
    if is_quadratic(term):
        return np.where(single & (term.function == SQUARE), Role.SLOPE, Role.COUPLING)
    if term.is_affine_constraint:
        return np.where(single, Role.BOUND, Role.ROW)
    if term.function.elementwise:
        role = Role.KINK if term.function in (ABS, HINGE) else Role.CURVE
        return np.where(single, role, Role.TANGLE)
    distinct = np.bincount(groups[label_distinct(groups, columns)[1]], minlength=term.count)
    return np.where(single & (distinct == term.sizes), Role.BLOCK, Role.TANGLE)


class Structure:
    """Splits the unknowns of `terms + ½‖penalty‖²` into independent parts, and routes each."""

    def __init__(self, terms: Terms, size: int, penalty: Affine, generic: Array) -> None:
        terms += Terms([Term.of(SQUARE, penalty.linear)])
        self._terms = terms.with_unknowns().where(lambda term: term.function != LINEAR)
        self._size = size
        self.part = parts_of_unknowns(self._terms, size)
        self.routes = self._route(generic)[self.part]

    def _route(self, generic: Array) -> Array:
        count, curvature = self._count_roles(), self._curvature(generic)
        bounds, rows, kinks, curves, blocks = count[Role.BOUND : Role.TANGLE]
        inequalities = self._per_part(self._terms.get(NONPOS))
        flat = np.bincount(self.part, curvature == 0) > 0
        diagonal = (count[Role.COUPLING] + count[Role.TANGLE] == 0) & ~flat

        scalar = (rows + blocks == 0) & ((curves == 0) | ((curves == 1) & (kinks <= 1)))
        knapsack = (self._count_directions() == 1) & (kinks + curves + blocks == 0)
        block = (blocks == 1) & (bounds + rows + kinks + curves == 0)
        block &= self._is_even(curvature, generic)
        linear = inequalities + kinks + curves + blocks + count[Role.TANGLE] == 0
        return np.select(
            [diagonal & (scalar | knapsack | block), linear],
            [Route.SEPARABLE, Route.LINEAR_SYSTEM],
            Route.INNER_SOLVE,
        )

    def _per_part(self, term: Term | None, counted: Array | None = None) -> Array:
        """How many of the term's groups each part has."""
        total = np.zeros(self.part.max(initial=-1) + 1)
        if term is not None:
            total += np.bincount(self._parts_of(term), counted, len(total))
        return total

    def _parts_of(self, term: Term) -> Array:
        groups, columns = term.incidence
        return self.part[columns[groups.searchsorted(np.arange(term.count))]]

    def _count_roles(self) -> Array:
        count = np.zeros((len(Role), self.part.max(initial=-1) + 1))
        for term in self._terms:
            np.add.at(count, (roles(term), self._parts_of(term)), 1)
        return count

    def _count_directions(self) -> Array:
        rows = linear_rows(self._terms, Role.ROW)
        leaders = directions(rows.argument).leaders
        return self._per_part(rows[leaders])

    def _curvature(self, generic: Array) -> Array:
        """The diagonal of the Hessian, with generic parameters and penalty."""
        squares = self._terms.get(SQUARE)
        if squares is None:
            return np.zeros(self._size)
        rows, columns, coefficients = squares.argument.pattern
        weights = squares.weight.at(generic)[rows] * coefficients.at(generic) ** 2
        return np.bincount(columns, weights, self._size)

    def _is_even(self, curvature: Array, generic: Array) -> Array:
        """Whether each part's block sees the same curvature in all its entries."""
        uneven = self._per_part(None)
        for term in self._terms.where(lambda term: roles(term) == Role.BLOCK):
            _, columns, coefficients = term.argument.pattern
            seen = curvature[columns] / coefficients.at(generic) ** 2
            least, most = (f.reduceat(seen, term.starts[:-1]) for f in (np.minimum, np.maximum))
            uneven += self._per_part(term, most - least > 1e-14 * most)
        return uneven == 0


def linear_rows(terms: Terms, role: Role) -> Term:
    """The affine constraints of one role as inequalities: an equality gives two.

    The weight is the sign with which a row's multiplier is reported.
    """
    rows = [Term.of(NONPOS, Affine.zeros(0))]
    for term in terms.where(lambda term: term.is_affine_constraint and roles(term) == role):
        for sign in (1.0, -1.0) if term.function == ZERO else (1.0,):
            signed = replace(term, argument=term.argument * sign, weight=term.weight * sign)
            rows.append(replace(signed, function=NONPOS))
    return Term.join(rows)


def parts_of_unknowns(terms: Terms, size: int) -> Array:
    """Labels that agree for unknowns which some chain of groups connects."""
    return _components(size, [term.incidence for term in terms if term.function != LINEAR])


def connected_parts(size: int, *labellings: Array) -> Array:
    """Labels that agree wherever those of any labelling do."""
    orders = [np.argsort(labels, kind="stable") for labels in labellings]
    return _components(
        size, [(a[order], order) for a, order in zip(labellings, orders, strict=True)]
    )


def _components(size: int, memberships: list[tuple[Array, Array]]) -> Array:
    heads, tails = [np.zeros(0, dtype=int)], [np.zeros(0, dtype=int)]
    for groups, members in memberships:
        together = groups[1:] == groups[:-1]
        heads.append(members[:-1][together])
        tails.append(members[1:][together])
    edges = np.concatenate(heads), np.concatenate(tails)
    if not len(edges[0]):
        return np.arange(size)
    graph = sp.coo_array((np.ones(len(edges[0])), edges), (size, size))
    return connected_components(graph, directed=False)[1].astype(int)
