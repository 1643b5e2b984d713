"""The two methods of a network: what an agent minimizes, sends, and makes of what it hears."""

from abc import ABC, abstractmethod
from typing import Any, ClassVar

import numpy as np
import scipy.sparse as sp

from tvopt.engine.control import halt, skip_if_at_most
from tvopt.engine.vector import Vector, unless
from tvopt.errors import MethodError
from tvopt.linalg.spectrum import extreme_eigenvalues
from tvopt.methods.admm import ADMM
from tvopt.methods.bounds import Box
from tvopt.methods.dual_ascent import DualAscent
from tvopt.methods.gradient_steps import gradient_step
from tvopt.methods.options import Method, name_of
from tvopt.methods.registry import as_method
from tvopt.methods.splitting import Point, Tuning
from tvopt.model.affine import Affine
from tvopt.model.model import Model
from tvopt.model.values import Values
from tvopt.network.layout import Agent, Layout
from tvopt.network.penalties import penalties
from tvopt.oracles.curvature import Curvature, curvature
from tvopt.oracles.minimizer import Minimizer
from tvopt.oracles.smooth import Hessian, Smooth, is_quadratic
from tvopt.packing import Array
from tvopt.results.lookup import listed

_TUNED_RELAXATION = 1.5
_TUNED_DUAL_STEP = 1.8  # over a bound on the dual's curvature; below 2 is safe
_FLAT = 1e-14  # m/M

_UNAVAILABLE = {
    "tol": "no agent sees the whole residual; choose a number of `iterations` instead",
    "predict": "agents do not extrapolate; choose more `iterations` instead",
    "shift": "agents do not know one another's stages; choose more `iterations` instead",
    "blocks": "the agents are the blocks",
    "dualize": "the agreement between copies is what gets multipliers",
}
_NOT_STRONGLY_CONVEX = (
    "dual_ascent needs an objective that is strongly convex in {}. Add a quadratic term there, "
    "or use admm."
)


class Protocol(ABC):
    """A round of a method. A `Point` is a value and a multiplier of x_first = x_second a port.

    Attributes:
        keepers: The port to which each entry of the state belongs.
        entries: The entry of the state that each port works with.
    """

    title: ClassVar[str]
    state_name: ClassVar[str]
    message_parts: ClassVar[int]
    keepers: Array
    entries: Array

    def __init__(self, method: Method, layout: Layout) -> None:
        self.method, self.layout = method, layout

    @abstractmethod
    def tune(self, theta: Array) -> Tuning:
        """What the two ends of each link settle at the first sample."""

    @abstractmethod
    def minimizer(self, agent: Agent, tuning: Tuning) -> Minimizer:
        """The agent's subproblem, without the linear cost that comes from the state."""

    @abstractmethod
    def slope(self, agent: Agent, state: Vector) -> Vector:
        """That linear cost, at each of the agent's ports."""

    @abstractmethod
    def message(
        self, agent: Agent, values: Values, state: Vector, x: Vector, tuning: Tuning
    ) -> list[Vector]:
        """What leaves the agent's ports, given its copy `x` at each."""

    @abstractmethod
    def change(self, state: Vector, sent: list[Vector], heard: list[Vector]) -> Vector:
        """T(s) − s, entry by entry, from what left and what reached that entry's port."""

    @abstractmethod
    def encode(self, point: Point, tuning: Tuning) -> Array: ...

    @abstractmethod
    def decode(self, state: Array, tuning: Tuning) -> Point: ...


class ConsensusADMM(Protocol):
    """ADMM with one auxiliary vector a link, in the state y of the bounded recursion.

        x_i  = argmin f_i(x) + Σ_j λ/2 ‖x‖² − y_ijᵀx
        y_ij ← (y_ij + 2λx_j − y_ji) / 2

    Agent j sends 2λx_j − y_ji. A lost message leaves y_ij as it is, so that a lossy round is a
    random block-coordinate step of the same averaged operator, with the same fixed points.
    """

    title, state_name, message_parts = "consensus ADMM", "y", 1

    def __init__(self, method: Method, layout: Layout) -> None:
        super().__init__(method, layout)
        self.keepers = self.entries = np.arange(len(layout.opposite))

    def tune(self, theta: Array) -> Tuning:
        step, relaxation = self.method.step, self.method.relaxation
        if step is not None:
            return Tuning(np.ones(len(self.keepers)), float(step), relaxation or 1.0)
        return Tuning(penalties(self.layout, theta), 1.0, relaxation or _TUNED_RELAXATION)

    def minimizer(self, agent: Agent, tuning: Tuning) -> Minimizer:
        return _minimizer(agent, np.bincount(agent.columns, _steps(agent, tuning)))

    def slope(self, agent: Agent, state: Vector) -> Vector:
        return -state

    def message(
        self, agent: Agent, values: Values, state: Vector, x: Vector, tuning: Tuning
    ) -> list[Vector]:
        return [2 * _steps(agent, tuning) * x - state]

    def change(self, state: Vector, sent: list[Vector], heard: list[Vector]) -> Vector:
        return (heard[0] - state) / 2

    def encode(self, point: Point, tuning: Tuning) -> Array:
        return tuning.steps * point.primal - self.layout.sides * point.dual

    def decode(self, state: Array, tuning: Tuning) -> Point:
        other = state[self.layout.opposite]
        return Point((state + other) / (2 * tuning.steps), self.layout.sides * (other - state) / 2)


class DualDecomposition(Protocol):
    """Dual ascent on x_i = x_j, whose multiplier p_ij both ends know.

        x_i  = argmin f_i(x) + Σ_j ± p_ijᵀx
        p_ij ← p_ij + λ(x_i − x_j)

    Beside its copy, each end sends a number, and the sum of the two is 1/λ.
    """

    title, state_name, message_parts = "dual decomposition", "p", 2

    def __init__(self, method: Method, layout: Layout) -> None:
        super().__init__(method, layout)
        for agent in layout.agents:
            if len(agent.columns) and (flaw := _where_flat(agent.model)):
                raise MethodError(f"In agent {agent.name!r}, {_NOT_STRONGLY_CONVEX.format(flaw)}")
        self.keepers = np.flatnonzero(layout.sides > 0)
        firsts = np.minimum(np.arange(len(layout.opposite)), layout.opposite)
        self.entries = self.keepers.searchsorted(firsts)
        self.largest_gain = self._largest_gain() if method.step and len(self.keepers) else 0.0

    def tune(self, theta: Array) -> Tuning:
        step = None if self.method.step is None else float(self.method.step)
        return Tuning(np.ones(len(self.keepers)), step, self.method.relaxation or 1.0)

    def minimizer(self, agent: Agent, tuning: Tuning) -> Minimizer:
        return _minimizer(agent, np.zeros(0))

    def slope(self, agent: Agent, state: Vector) -> Vector:
        return self.layout.sides[agent.ports] * state

    def message(
        self, agent: Agent, values: Values, state: Vector, x: Vector, tuning: Tuning
    ) -> list[Vector]:
        m, M = curvature(_hessian(values))
        reason = _NOT_STRONGLY_CONVEX.format("every direction")
        unless(skip_if_at_most, (_FLAT * M - m, -np.finfo(float).tiny), halt, MethodError, reason)
        if tuning.step is None:
            # With d ports on an unknown, d_i/m_i + d_j/m_j bounds the dual's curvature there.
            longest = _TUNED_DUAL_STEP * min(1.0, 2.0 - tuning.relaxation)
            return [x, agent.degrees / longest * (1 / m)]
        dual = Curvature(Vector.zeros(1), self.largest_gain / m)
        step = gradient_step(dual, self.method, tuning, "2m/σ²_max")
        return [x, (0.5 / step).repeated(len(x))]

    def change(self, state: Vector, sent: list[Vector], heard: list[Vector]) -> Vector:
        return (sent[0] - heard[0]) / (sent[1] + heard[1])

    def encode(self, point: Point, tuning: Tuning) -> Array:
        return point.dual[self.keepers]

    def decode(self, state: Array, tuning: Tuning) -> Point:
        return Point(np.zeros(len(self.entries)), state[self.entries])

    def _largest_gain(self) -> float:
        """σ²_max of the agreement constraints, which depends on the graph alone."""
        layout, size = self.layout, len(self.layout.unknowns)
        picks = sp.eye_array(size, format="csr")[layout.port_copies]
        rows = picks[self.keepers] - picks[layout.opposite[self.keepers]]
        return float(extreme_eigenvalues(np.zeros(size), sp.csr_array((size, size)), rows)[1])


def protocol_of(method: Any, layout: Layout, is_lossy: bool) -> Protocol:
    """Refuses whatever a network cannot honour."""
    chosen = as_method(method) or ADMM()
    if not isinstance(chosen, ADMM | DualAscent):
        name = name_of(type(chosen))
        raise MethodError(f"{name} does not run on a network. Use admm or dual_ascent.")
    for option, reason in _UNAVAILABLE.items():
        if getattr(chosen, option, None) != getattr(type(chosen), option, None):
            raise MethodError(f"A network has no option `{option}`: {reason}.")
    bound = chosen.bound
    is_uneven = isinstance(bound, Box) and max(np.size(bound.lower), np.size(bound.upper)) > 1
    if isinstance(bound, str) or is_uneven:
        raise MethodError(
            "On a network, `bound` applies to each link alike. Give a Ball or a Box of two numbers."
        )
    if isinstance(chosen, ADMM):
        return ConsensusADMM(chosen, layout)
    if is_lossy:
        raise MethodError(
            "dual_ascent cannot have `loss`: after a lost message the two ends of a link hold "
            "different multipliers, and settle on a wrong answer. Use admm."
        )
    return DualDecomposition(chosen, layout)


def _steps(agent: Agent, tuning: Tuning) -> Array:
    assert tuning.step is not None
    return tuning.step * tuning.metric[agent.ports]


def _minimizer(agent: Agent, penalty: Array) -> Minimizer:
    """With ½ penalty[k] x_k² added to the agent's objective."""
    model, columns = agent.model, np.flatnonzero(penalty)
    rows = Affine.unknowns(columns) * np.sqrt(penalty[columns])
    return Minimizer(model.terms, model.size, rows, model.generic)


def _where_flat(model: Model) -> str:
    """What lacks curvature, as far as can be told before the parameters are known."""
    hessian = _hessian(Values(model, model.generic))
    flat = hessian.main_diagonal.array <= 0
    if flat.any():
        return listed(each.name for each in model.variables if flat[each.span].any())
    if model.coefficients:
        return ""
    m, M = (each.array[0] for each in curvature(hessian))
    return "" if m > _FLAT * M else "every direction"


def _hessian(values: Values) -> Hessian:
    model = values.model
    own = model.terms.with_unknowns().where(is_quadratic).split_on(model.auxiliary)[1]
    return Smooth(own, model.user_size, values).floor
