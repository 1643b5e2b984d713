"""A model as two blocks: minimize f(x) + g(z) subject to Ax + Bz = c."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import cvxpy as cp
import numpy as np

from tvopt.compiler.keys import key_of
from tvopt.engine.vector import Vector
from tvopt.errors import MethodError
from tvopt.functions import LINEAR, ZERO
from tvopt.methods.base import Misfit
from tvopt.methods.choosing import closed_split
from tvopt.model.affine import Affine
from tvopt.model.model import Model
from tvopt.model.stages import UNDECIDED, Sources, find_sources
from tvopt.model.terms import Term, Terms
from tvopt.model.values import Values
from tvopt.oracles.structure import parts_of_unknowns
from tvopt.packing import Array


@dataclass(frozen=True, eq=False)
class Blocks:
    """The two blocks of ADMM, and the equalities that join them.

    `coupling` is Ax + Bz − c, over x followed by z. Unknown j of the model is entry `source[j]`.
    """

    f: Terms
    g: Terms
    x_size: int
    z_size: int
    coupling: Term
    source: Array
    copied: Array | None = None  # where the compiler made z: the unknowns that z repeats

    @property
    def size(self) -> int:
        return self.x_size + self.z_size

    @cached_property
    def A(self) -> Affine:
        return self.coupling.argument.cut(self.x_size)[0].linear

    @cached_property
    def B(self) -> Affine:
        return self.coupling.argument.cut(self.x_size)[1]

    @cached_property
    def terms(self) -> Terms:
        return self.f + self.g.renumbered(self.x_size + np.arange(self.z_size))

    def unknowns(self, x: Vector, z: Vector) -> Vector:
        # Picked before they are joined, so that what nobody reads is never computed.
        in_x = self.source < self.x_size
        size = len(self.source)
        from_x = x[self.source[in_x]].scattered(np.flatnonzero(in_x), size)
        return from_x + z[self.source[~in_x] - self.x_size].scattered(np.flatnonzero(~in_x), size)

    def sources(self, earlier: Array) -> Sources:
        """How the entries of z and the coupling's rows move with the user's unknowns."""
        users = np.arange(len(earlier))
        places = self.source[users] if self.copied is None else users
        known = np.full(self.size, UNDECIDED)
        known[places] = np.where(earlier >= 0, places[np.maximum(earlier, 0)], earlier)
        columns, rows = find_sources([self.coupling, *self.terms], known, self.size)
        return Sources(columns[self.x_size :] - self.x_size, rows[: self.A.size])

    def z_at(self, unknowns: Array, values: Values) -> Array:
        if self.copied is None:
            return unknowns[self.source >= self.x_size]
        rows = self.coupling.argument.cut(self.x_size)[0]
        return values.evaluate(rows, Vector(unknowns)).array


def compiler_blocks(model: Model) -> Blocks:
    """x is every unknown. z repeats some of them, and holds the arguments of other terms."""
    split = closed_split(model)
    pinned = split.f.where(lambda term: term.function != LINEAR).columns(model.size)
    pinned[split.rows.pattern[1]] = True
    copied = split.direct.columns(model.size) | ~pinned
    if not copied.any() and not split.rows.size:
        copied[:] = True
    count = int(copied.sum())

    rows = Affine.stack([Affine.unknowns(np.flatnonzero(copied)), split.rows])
    z = Affine.unknowns(model.size + np.arange(rows.size))
    lifted = split.lifted.renumbered(count + np.arange(split.rows.size))
    g = split.direct.restricted(copied) + lifted
    source = np.arange(model.size)
    source[copied] = model.size + np.arange(count)
    return Blocks(split.f, g, model.size, rows.size, Term.of(ZERO, rows - z), source, copied)


def user_blocks(model: Model, blocks: Sequence[Sequence[Any]]) -> Blocks:
    in_z = _sides(model, blocks)
    terms = model.terms.with_unknowns()
    equalities = terms.get(ZERO) or Term.of(ZERO, Affine.zeros(0))
    user = ~model.auxiliary
    first, second = (equalities.origins[equalities.touches(user & side)] for side in (~in_z, in_z))
    joining = [
        k
        for k in np.intersect1d(first, second)
        if model.origins[k].is_constraint and not model.origins[k].is_lowered
    ]
    coupling, rest = terms.split(
        lambda term: term.function == ZERO and np.isin(term.origins, joining)
    )

    # An auxiliary unknown goes where the variables of its term are.
    part = parts_of_unknowns(rest, model.size)
    in_z = np.where(user, in_z, np.isin(part, part[in_z]))
    g, f = rest.split_on(in_z)
    if mixed := g.where(lambda term: term.touches(~in_z)):
        raise Misfit(f"{model.name(mixed)} joins the two blocks, and only equalities may")
    if not coupling:
        raise Misfit("no equality constraint joins the two blocks")

    source = np.argsort(np.argsort(in_z, kind="stable"))
    [rows] = coupling.renumbered(source)
    x_size = int((~in_z).sum())
    return Blocks(
        f.restricted(~in_z), g.restricted(in_z), x_size, model.size - x_size, rows, source
    )


def _sides(model: Model, blocks: Sequence[Sequence[Any]]) -> Array:
    """Which of the user's unknowns are in the second block."""
    in_z = np.zeros(model.size, dtype=bool)
    left = {field.key: field for field in model.variables}
    for side, variables in enumerate(blocks):
        for variable in variables:
            field = left.pop(key_of(variable), None) if isinstance(variable, cp.Variable) else None
            if field is None:
                raise MethodError(
                    f"`blocks` lists {variable} twice, or it is not a variable of the problem."
                )
            in_z[field.span] = side
    if left:
        names = ", ".join(field.name for field in left.values())
        raise MethodError(f"`blocks` leaves out {names}. Put every variable in one of the two.")
    return in_z
