"""Compiles a CVXPY model into the normal form, one summand or constraint at a time."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.constraints import Equality, Inequality

from tvopt.compiler.atoms import takes_any_sign
from tvopt.compiler.constraints import add_attributes, add_constraint
from tvopt.compiler.dispatch import DispatchingReader
from tvopt.compiler.evaluation import LoweredMeasure
from tvopt.compiler.keys import key_of
from tvopt.compiler.leaves import packing_of
from tvopt.compiler.origins import CvxpyOrigin, summands
from tvopt.compiler.sets import as_total_variation
from tvopt.compiler.source import Source
from tvopt.compiler.trees import walk
from tvopt.compiler.valuation import ValueReader
from tvopt.errors import ModelError
from tvopt.functions import LINEAR, NONPOS
from tvopt.model.affine import Affine
from tvopt.model.model import Model
from tvopt.model.terms import Term, Terms
from tvopt.packing import Field

_COMPARISONS = Equality, Inequality, cp.Zero, cp.NonNeg, cp.NonPos
_SAME_EXPONENT = 1e-14


def compile_model(source: Source) -> Model:
    return _Builder(source).model()


def _rounds_an_exponent(origin: CvxpyOrigin) -> bool:
    """Whether a summand's terms differ from what was written, so that they cannot measure it."""
    return not origin.is_constraint and any(
        abs(node.p_used - node.p.value) > _SAME_EXPONENT and not takes_any_sign(node)
        for node in walk([origin.source])
        if isinstance(node, cp.Power) and not node.is_constant()
    )


class _Builder:
    def __init__(self, source: Source) -> None:
        self.source = source
        self.reader = DispatchingReader(source.signed_powers)
        self.sign = 1.0 if isinstance(source.objective, cp.Minimize) else -1.0
        self.terms: list[Term] = []
        self.origins: list[CvxpyOrigin] = []
        self.constraints: dict[int, Field] = {}
        self.scales: list[Affine] = []
        self.dual_size = 0

    def model(self) -> Model:
        source, reader = self.source, self.reader
        variables = tuple(map(self._declare, source.variables))
        parameters = tuple(map(self._declare, source.parameters))
        for summand in summands(source.objective.expr):
            self._add(CvxpyOrigin(summand, False), self._summand)
        for constraint in source.constraints:
            if id(constraint) not in self.constraints:
                self._add(CvxpyOrigin(constraint, True), self._constraint)
        for variable in source.variables:
            self._add(CvxpyOrigin(variable, True), self._attributes)

        lowered = [each.source for each in self.origins if each.is_lowered]
        value_reader = ValueReader(reader)
        left = [each for each in lowered if not value_reader.try_add(each, self.sign)]
        measure = LoweredMeasure(left, source, variables, parameters, self.sign)
        terms = Terms(self.terms)
        self._check_finite(terms)
        return Model(
            terms=terms,
            size=reader.size,
            user_size=reader.user_size,
            sign=self.sign,
            slots=reader.slots,
            variables=variables,
            parameters=parameters,
            constraints=tuple(self.constraints[id(each)] for each in source.constraints),
            dual_scale=Affine.stack(self.scales),
            origins=tuple(self.origins),
            valuation=value_reader.valuation(),
            measure_lowered=measure if left else None,
        )

    def _declare(self, leaf: Any) -> Field:
        packing = packing_of(leaf)
        return Field(key_of(leaf), leaf.name(), self.reader.declare(leaf, packing), (packing,))

    def _add(self, origin: CvxpyOrigin, read: Callable[[Any], None]) -> None:
        size = self.reader.size
        with self.reader.apart() as terms:
            read(origin.source)
        if not origin.is_constraint or isinstance(origin.source, _COMPARISONS):
            origin.is_lowered = self.reader.size > size or _rounds_an_exponent(origin)
        index = len(self.origins)
        self.terms += [replace(term, origins=np.full(term.count, index)) for term in terms]
        self.origins.append(origin)

    def _summand(self, summand: Any) -> None:
        reader = self.reader
        reader.in_objective = True
        affine, weights, used = reader.read_terms(summand)
        _, groups, factors = (weights.real * self.sign).pattern
        top = 0
        for term in used:
            own = np.flatnonzero((top <= groups) & (groups < top + term.count))
            if len(own):
                kept = term if len(own) == term.count else term[groups[own] - top]
                reader.terms.append(as_total_variation(replace(kept, weight=factors[own])))
            if len(own) < term.count:
                # An entry that has no weight still keeps its argument in the domain.
                domain = term[np.delete(np.arange(term.count), groups[own] - top)].domain
                reader.terms += [domain] if domain else []
            top += term.count
        if len(affine.rows):
            reader.terms.append(Term.of(LINEAR, affine.real * self.sign))

    def _constraint(self, constraint: Any) -> None:
        multiplier = add_constraint(self.reader, constraint, self.dual_size)
        name = f"constraint {len(self.constraints)}"
        field = Field(key_of(constraint), name, self.dual_size, multiplier.parts)
        self.constraints[id(constraint)] = field
        self.scales.append(multiplier.scale or Affine.constant(np.ones(field.size)))
        self.dual_size += field.size

    def _attributes(self, variable: Any) -> None:
        add_attributes(self.reader, variable, self.reader.read(variable))

    def _check_finite(self, terms: Terms) -> None:
        for term in terms:
            argument, weight = term.argument, term.weight
            allowed = (term.function == NONPOS) & (argument.columns < 0)
            allowed &= (argument.values == -np.inf) | (argument.slots > 0)
            rows = argument.rows[~np.isfinite(argument.values) & ~allowed]
            groups = np.r_[term.groups[rows], weight.rows[~np.isfinite(weight.values)]]
            if len(groups):
                raise ModelError(
                    f"`{self.origins[term.origins[groups[0]]].label}` has a constant that is not "
                    "finite. Only a bound that leaves the variable free may be infinite."
                )
