"""Chooses the rule that reads each node of a CVXPY expression."""

from collections.abc import Callable, Mapping
from typing import Any

import cvxpy as cp

from tvopt.compiler import atoms, constants, constraints, linear, lowering
from tvopt.compiler.identities import simplified
from tvopt.compiler.leaves import packing_of
from tvopt.compiler.reader import Reader
from tvopt.errors import ModelError
from tvopt.model.affine import Affine


class DispatchingReader(Reader):
    """A `Reader` that looks up each node's rule in the tables of the modules beside it."""

    def require(self, constraint: Any) -> None:
        constraints.add_constraint(self, constraint)

    def _read(self, node: Any, catalogue: bool) -> Affine:
        if node.size == 0:
            return Affine.zeros(*node.shape)
        if isinstance(node, cp.Constant):
            return Affine.constant(node.value)
        if isinstance(node, cp.Variable):
            return self._auxiliary(node)
        if isinstance(node, cp.Parameter):
            raise ModelError(
                f"The parameter {node.name()} entered the model after the Problem was made. "
                "Make the Problem again."
            )
        if special := rule_for(lowering.SPECIAL, node):
            return special(self, node)
        if affine := rule_for(linear.RULES, node):
            operands = [self.read(each, catalogue) for each in linear.operands(node)]
            return affine(self, node, *operands)
        if (simpler := simplified(node)) is not None:
            return self.read(simpler, catalogue)
        if catalogue and (power := atoms.power_of_kinks(self, node)):
            return power

        arguments = [self.read(each) for each in node.args]
        is_complex = any(each.is_complex() for each in node.args)
        if not any(each.has_unknowns for each in arguments):
            if not is_complex and (constant := rule_for(constants.RULES, node)):
                return constant(self, node, *arguments)
            if node.is_constant() or is_complex:
                result = self.compute(node.numeric, node.shape, *arguments)
                return result if node.is_complex() else result.real
        if is_complex:
            return self.read(lowering.as_real(self, node, *arguments), catalogue)
        rule = rule_for(atoms.RULES, node) if catalogue else None
        return (rule and rule(self, node, *arguments)) or lowering.lower(self, node, *arguments)

    def _auxiliary(self, variable: Any) -> Affine:
        packing = packing_of(variable)
        value = Affine.variable(packing, self.size)
        self.size += packing.size
        for catalogue in (False, True):
            self._local[id(variable), catalogue] = variable, value
        constraints.add_attributes(self, variable, value)
        return value


def rule_for(rules: Mapping[Any, Callable[..., Any]], node: Any) -> Callable[..., Any] | None:
    return next((rules[kind] for kind in type(node).__mro__ if kind in rules), None)
