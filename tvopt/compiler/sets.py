"""Recognizes structure that spans atoms: simple sets in inequalities, and total variation."""

import numpy as np

from tvopt import functions as fn
from tvopt.compiler.reader import Reader
from tvopt.engine import arithmetic
from tvopt.model import derived
from tvopt.model.affine import Affine
from tvopt.model.epigraphs import headed
from tvopt.model.terms import Term
from tvopt.packing import Array

# The signs with which the entries of y bound these functions from below.
_PIECES = {fn.ABS: (1, -1), fn.NORM_INF: (1, -1), fn.MAX: (1,), fn.HINGE: (1, 0)}


def as_set(
    reader: Reader, rest: Affine, weights: Affine, used: list[Term], targets: Array
) -> tuple[Term, Affine | None] | None:
    """`rest + weights·used ≤ 0` as a box, a ball or a cone, with a factor for its multiplier."""
    if len({term.function for term in used}) != 1 or (weights.widths == 0).any():
        return None
    rows, groups, factors = weights.pattern
    term = Term.join(used)[groups]
    rest = rest.flat.real
    function = term.function
    owners = rows[term.groups]
    alone = len(rows) == rest.size
    if function == fn.SQUARE:
        factors = reader.slots.derive(arithmetic.square_root, factors.size, factors)
    term = term.on(reader.slots.multiply(factors[term.groups], term.argument))

    if alone and function in _PIECES:
        pieces = [term.argument * sign + rest[owners] for sign in _PIECES[function]]
        repeated = np.tile(targets[owners], len(pieces))
        return Term.of(fn.NONPOS, Affine.stack(pieces), targets=repeated), None
    if alone and function == fn.NORM2 and rest.has_unknowns:
        return headed(fn.NORM_CONE, -rest, term, targets), None
    if rest.has_unknowns:
        return None

    radius = -rest
    scale = None
    if function == fn.SQUARE:
        ball = fn.SQUARED_BALL
        radius = reader.slots.derive(derived.signed_root, rest.size, radius)
        scale = reader.slots.derive(arithmetic.reciprocal_or_zero, rest.size, radius * 2.0)
    elif function == fn.ABS or (alone and function == fn.NORM2):
        ball = fn.BALL1 if function == fn.ABS else fn.BALL2
    else:
        return None
    sizes = np.bincount(owners)
    return Term.of(ball, term.argument, sizes, data=(radius,), targets=targets[owners]), scale


def as_total_variation(term: Term) -> Term:
    """Absolute differences along separate chains of unknowns, evenly weighted, or `term`."""
    y, weight = term.argument, term.weight
    simple = len(y.rows) == 2 * y.size and len(weight.rows) == y.size and not y.has_slots
    if term.function != fn.ABS or not simple or (y.widths != 2).any():
        return term
    if (y.values[::2] != -y.values[1::2]).any() or (weight.widths != 0).any():
        return term

    # Each link joins a lower column to a higher one, and the next link must start there.
    order = np.argsort(y.columns[::2], kind="stable")
    tails, heads = y.columns[::2][order], y.columns[1::2][order]
    if (np.diff(tails) == 0).any() or np.bincount(heads).max() > 1:
        return term
    chain = _chain_of_each_link(tails, heads)
    links = np.argsort(chain, kind="stable")
    _, firsts, counts = np.unique(chain[links], return_index=True, return_counts=True)
    weight = (weight * abs(y.values[::2]))[order[links]]
    leading = np.repeat(firsts, counts)
    if any((each != each[leading]).any() for each in (weight.slots, weight.values)):
        return term
    columns = np.insert(heads[links], firsts, tails[links][firsts])
    return Term.of(fn.TV, Affine.unknowns(columns), counts + 1, weight=weight[firsts])


def _chain_of_each_link(tails: Array, heads: Array) -> Array:
    """The last link of each link's chain, found by doubling."""
    following = np.minimum(tails.searchsorted(heads), len(tails) - 1)
    last = np.where(tails[following] == heads, following, np.arange(len(tails)))
    while (last != last[last]).any():
        last = last[last]
    return last
