"""The objective and the violation of lowered pieces, at the user's own variables.

Their auxiliary unknowns lag behind, so the original expressions are evaluated, atom by atom.
"""

import math
import threading
from collections.abc import Callable, Iterable, Sequence
from functools import cached_property, partial
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.atoms.suppfunc import SuppFuncAtom
from cvxpy.constraints import Equality, Inequality
from cvxpy.transforms.indicator import indicator
from cvxpy.transforms.partial_optimize import PartialProblem

from tvopt.compiler.atoms import takes_any_sign
from tvopt.compiler.source import Source, store_all
from tvopt.compiler.trees import clone, dense
from tvopt.muting import muted
from tvopt.packing import Array, Field

_EDGE = 1e-12  # how near to a singular point the limit there is taken
# Trackers share a model, and with it the copies of its pieces that hold the parameters' values.
_ONE_AT_A_TIME = threading.RLock()


class LoweredMeasure:
    """Writes the cost and the violation of some summands and constraints, given x and θ."""

    def __init__(
        self,
        pieces: list[Any],
        source: Source,
        variables: Sequence[Field],
        parameters: Sequence[Field],
        sign: float,
    ) -> None:
        self._originals = pieces, source.variables, source.parameters
        self._variables = variables
        self._parameters = parameters
        self._sign = sign

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_copies"}

    @cached_property
    def _copies(self) -> Any:
        copies = iter(clone([root for group in self._originals for root in group]))
        return [[next(copies) for _ in group] for group in self._originals]

    def __call__(self, out: Array, x: Array, theta: Array) -> None:
        with _ONE_AT_A_TIME:
            out[:] = self._measure(x, theta)

    def _measure(self, x: Array, theta: Array) -> tuple[float, float]:
        pieces, variables, parameters = self._copies
        store_all(parameters, self._parameters, theta)  # some atoms read theirs directly
        pairs = zip(variables, self._variables, strict=True)
        evaluator = _Evaluator({id(variable): field.read(x) for variable, field in pairs})
        cost = 0.0
        with muted(), np.errstate(all="ignore"):
            for piece in pieces:
                if isinstance(piece, cp.Constraint):
                    evaluator.require([piece])
                else:
                    cost += self._sign * np.sum(evaluator.value(piece)).real
        return math.inf if math.isnan(cost) else cost, evaluator.violation


class _Evaluator:
    """Evaluates expressions at one point, and keeps the worst violation that it meets.

    Iterates reach the edge of a domain from outside, too. Such an argument counts as its nearest
    point in the domain, and the distance as a violation.
    """

    def __init__(self, variables: dict[int, Array]) -> None:
        self._known = variables
        self.violation = 0.0

    def value(self, node: Any) -> Any:
        if id(node) not in self._known:
            self._known[id(node)] = self._compute(node)
        return self._known[id(node)]

    def require(self, constraints: Iterable[Any]) -> None:
        for each in constraints:
            if type(each) in _EXCESS:
                self._note(_EXCESS[type(each)](dense(self.value(each.expr))))
            else:
                self._note(each.copy([cp.Constant(self.value(a)) for a in each.args]).residual)

    def _note(self, excess: Any) -> None:
        worst = float(np.max(np.real(excess), initial=0.0))
        self.violation = math.inf if math.isnan(worst) else max(self.violation, worst)

    def _compute(self, node: Any) -> Any:
        if isinstance(node, cp.Constant | cp.Parameter):
            return node._value_impl()
        if isinstance(node, indicator):
            self.require(node.args)
            return 0.0
        if isinstance(node, PartialProblem):
            self.require(node.args[0].constraints)
            return self.value(node.args[0].objective.expr)
        if node.size == 0:
            return np.zeros(node.shape)
        arguments = [self.value(each) for each in node.args]
        if isinstance(node, cp.perspective):
            return self._perspective(node, *arguments)
        for position, nearest in _domain(node):
            given = dense(arguments[position])
            arguments[position] = nearest(given)
            self._note(abs(arguments[position] - given))
        try:
            if isinstance(node, SuppFuncAtom):
                return node._parent(arguments[0]).value
            result = node.numeric(arguments)
        except (ValueError, ArithmeticError, cp.SolverError):
            return np.full(node.shape, math.nan)
        return result if np.shape(result) == node.shape else np.reshape(result, node.shape)

    def _perspective(self, node: Any, s: Array, *arguments: Array) -> Any:
        scale = max(s.item(), _EDGE)
        inner = _Evaluator(
            {id(v): x / scale for v, x in zip(node.args[1:], arguments, strict=True)}
        )
        value = scale * inner.value(node.f)
        self._note(scale * inner.violation)
        return value


_EXCESS: dict[type, Callable[[Array], Array]] = {
    Equality: np.abs,
    cp.Zero: np.abs,
    Inequality: np.positive,
    cp.NonPos: np.positive,
    cp.NonNeg: np.negative,
}


def half_lines(atom: Any) -> list[tuple[int, float]]:
    """The arguments whose entries must not lie below an edge, each with that edge."""
    if isinstance(atom, cp.Power):
        return [] if takes_any_sign(atom) else [(0, 0.0)]
    if isinstance(atom, cp.Pnorm) and atom.p >= 1:
        return []
    return next((found for kinds, found in _HALF_LINES if isinstance(atom, kinds)), [])


def _domain(atom: Any) -> Sequence[tuple[int, Callable[[Array], Array]]]:
    """The arguments that have a domain, each with the projection onto it."""
    if atom.is_constant():
        return []
    clips = [(position, partial(np.maximum, edge)) for position, edge in half_lines(atom)]
    matrices = (
        each for kinds, found in _MATRIX_DOMAINS if isinstance(atom, kinds) for each in found
    )
    return [*clips, *matrices]


def _symmetric(matrix: Array) -> Array:
    return (matrix + matrix.swapaxes(-1, -2).conj()) / 2


def _definite(matrix: Array) -> Array:
    if not np.isfinite(matrix).all():
        return matrix
    spectrum, vectors = np.linalg.eigh(_symmetric(matrix))
    return (vectors * np.maximum(spectrum, _EDGE * abs(spectrum).max())) @ vectors.conj().T


_HALF_LINES: list[tuple[Any, list[tuple[int, float]]]] = [
    (cp.log1p, [(0, -1.0)]),
    ((cp.GeoMean, cp.Pnorm, cp.entr, cp.xexp, cp.log), [(0, 0.0)]),
    ((cp.rel_entr, cp.kl_div), [(0, 0.0), (1, _EDGE**2)]),
    (cp.quad_over_lin, [(1, _EDGE**2)]),
]
_MATRIX_DOMAINS: list[tuple[Any, list[tuple[int, Callable[[Array], Array]]]]] = [
    ((cp.lambda_max, cp.tr_inv), [(0, _symmetric)]),
    (cp.von_neumann_entr, [(0, _definite)]),
    (cp.MatrixFrac, [(1, _definite)]),
    (cp.quantum_rel_entr, [(0, _definite), (1, _definite)]),
]
