"""Refuses a model that is not a continuous DCP problem, naming the smallest part at fault."""

from collections.abc import Sequence
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from cvxpy.atoms.affine.binary_operators import BinaryOperator
from cvxpy.constraints import Equality, Inequality

from tvopt.compiler.definiteness import settle_quadratic_forms
from tvopt.compiler.leaves import has_idle_bounds
from tvopt.compiler.notation import describe, sides, unbroadcast
from tvopt.compiler.origins import summands
from tvopt.compiler.trees import allow_depth, walk
from tvopt.errors import ModelError, warn
from tvopt.limits import BYTES_PER_UNKNOWN, require_memory


def check_model(objective: Any, constraints: Sequence[Any]) -> None:
    if not isinstance(objective, cp.Minimize | cp.Maximize):
        raise ModelError(
            f"The objective must be cp.Minimize(...) or cp.Maximize(...), not a "
            f"{type(objective).__name__}. For a whole CVXPY problem, use Problem.from_cvxpy."
        )
    for position, constraint in enumerate(constraints):
        if not isinstance(constraint, cp.Constraint):
            raise ModelError(
                f"Constraint {position} is a {type(constraint).__name__}, not a CVXPY constraint. "
                "Pass a flat list of comparisons of CVXPY expressions."
            )
    nodes = list(walk([objective, *constraints]))
    allow_depth(nodes)
    _check_size(nodes)
    for node in nodes:
        _check_node(node)
    settle_quadratic_forms(nodes)
    if any(map(_holds_nan, nodes)):
        pieces = [*summands(objective.expr), *constraints]
        spoiled = next(each for each in pieces if any(map(_holds_nan, walk([each]))))
        raise ModelError(f"A constant in `{describe(spoiled)}` holds NaN. Correct its data.")
    if not any(isinstance(node, cp.Variable) for node in nodes):
        raise ModelError("The model has no variables, so there is nothing to track.")

    if not objective.is_dcp():
        wanted = "convex" if isinstance(objective, cp.Minimize) else "concave"
        parts = summands(objective.expr)
        wrong = next((each for each in parts if not getattr(each, f"is_{wanted}")()), parts[0])
        raise _not_dcp("The objective", wrong, f"is {_curvature(wrong)}, and must be {wanted}")
    for constraint in constraints:
        if not constraint.is_dcp():
            found = " and ".join(map(_curvature, sides(constraint)))
            is_comparison = isinstance(constraint, Equality | Inequality)
            need = "affine == affine, or convex <= concave" if is_comparison else "affine ones"
            raise _not_dcp("A constraint", constraint, f"has {found} sides, and needs {need}")


def _check_size(nodes: list[Any]) -> None:
    variables = [each for each in nodes if isinstance(each, cp.Variable)]
    count = sum(v.size for v in variables if v.sparse_idx is None and not v.attributes["diag"])
    remedy = "Use fewer, or declare the pattern of a sparse matrix with sparsity=."
    require_memory(BYTES_PER_UNKNOWN * count, f"A model with {count:,} unknowns", remedy)


def _check_node(node: Any) -> None:
    if isinstance(node, cp.Variable) and any(
        node.attributes[kind] for kind in ("integer", "boolean")
    ):
        raise ModelError(
            f"The variable {node.name()} is integer or boolean, and tvopt needs a convex "
            "problem. Relax it to a continuous variable with bounds."
        )
    if has_idle_bounds(node):
        warn(
            f"The bounds assigned to {node.name()} have no effect, in CVXPY as in tvopt, because "
            "it was made without any. Pass bounds= to cp.Variable."
        )
    if isinstance(node, cp.FiniteSet):
        raise ModelError(
            f"The constraint `{describe(node)}` is discrete, and tvopt needs a convex "
            "problem. Relax it to an interval."
        )
    if isinstance(node, cp.Power) and node.p_used is None and not node.is_constant():
        raise ModelError(
            f"The power of `{describe(node.args[0])}` has the parameter {node.p.name()} as its "
            "exponent, which is not DCP. Use a number."
        )


def _holds_nan(node: Any) -> bool:
    if not isinstance(node, cp.Constant):
        return False
    return np.isnan(node.value.data if sp.issparse(node.value) else node.value).any()


def _not_dcp(where: str, root: Any, complaint: str) -> ModelError:
    culprit = root
    while inner := [each for each in culprit.args if not each.is_dcp()]:
        culprit = inner[0]
    if isinstance(culprit, cp.Expression) and not culprit.is_dcp():
        parts = ", ".join(_curvature(each) for each in culprit.args)
        complaint = f"has no curvature that the rules can tell from its arguments ({parts})"
    return ModelError(f"{where} is not DCP: `{describe(culprit)}` {complaint}. {_remedy(culprit)}")


def _remedy(culprit: Any) -> str:
    factors = map(unbroadcast, culprit.args) if isinstance(culprit, BinaryOperator) else ()
    for factor in filter(_is_unsigned, factors):
        if factor.args and factor.is_constant() and factor.parameters():
            written = describe(factor)
            return (
                f"The sign of `{written}` is unknown to the rules. If it is never negative, write "
                f"`pos({written})`, or make it a parameter of its own with nonneg=True."
            )
    if unsigned := [each.name() for each in filter(_is_unsigned, culprit.parameters())]:
        return (
            f"If it depends on the sign or definiteness of {', '.join(unsigned)}, declare that "
            "with nonneg=True or PSD=True."
        )
    return "Rewrite it with atoms of known curvature."


def _is_unsigned(expression: Any) -> bool:
    return expression.sign == cp.settings.UNKNOWN


def _curvature(expression: Any) -> str:
    curvature = expression.curvature.lower()
    return curvature if expression.is_dcp() else "not DCP"
