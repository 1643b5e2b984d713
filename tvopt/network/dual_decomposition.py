"""Dual decomposition: dual ascent on the agreement between copies.

Agent i finds x_i = argmin f_i(x) + Σ ± p_ijᵀx, sends it, and sets p_ij ← p_ij + λ(x_i − x_j). Both
ends of a link must hold the same p_ij, which loss and noise undo. Rounding does not, since an agent
uses its own message as rounded. Each end's share of the link's step arrives exactly.
"""

import numpy as np
import scipy.sparse as sp

from tvopt.engine.control import Halt
from tvopt.engine.vector import Vector
from tvopt.errors import MethodError
from tvopt.linalg.spectrum import extreme_eigenvalues
from tvopt.methods.base import Misfit
from tvopt.methods.minimizer import Minimizer
from tvopt.methods.options import StepOptions
from tvopt.methods.states import Point
from tvopt.methods.steps import Tuning
from tvopt.methods.strong_convexity import check_variables, quadratic_hessian, strong_curvature
from tvopt.model.affine import Affine
from tvopt.model.values import Values
from tvopt.network.layout import Agent, Layout
from tvopt.network.protocol import LocalStep, SharedMultipliers
from tvopt.oracles.curvature import Curvature
from tvopt.packing import Array
from tvopt.tuning.gradient_steps import gradient_step

_TUNED_STEP = 1.8  # over a bound on the dual's curvature; below 2 is safe


class DualDecomposition(SharedMultipliers):
    """Each agent minimizes at the present prices.

    x_i  = argmin f_i(x) + Σ_j ± p_ijᵀx
    p_ij ← p_ij + λ(x_i − x_j)
    """

    round_in_words = "dual decomposition: each agent solves, then sends to each neighbour"
    step_in_words = "λ follows, on each link and at each sample, the curvature at its two ends"
    state_name = "p"

    def __init__(self, method: StepOptions, layout: Layout) -> None:
        super().__init__(method, layout)
        for agent in layout.agents:
            if len(agent.columns):
                _check_convexity(agent)
        self.largest_gain = self._largest_gain() if method.step and len(self.entry_ports) else 0.0

    def tune(self, theta: Array) -> Tuning:
        step = None if self.method.step is None else float(self.method.step)
        return Tuning(np.ones(self.state_size), step, self.method.relaxation or 1.0)

    def minimizer(self, agent: Agent, tuning: Tuning) -> Minimizer:
        model = agent.model
        return Minimizer(model.terms, model.size, Affine.zeros(0), model.generic)

    def local_step(self, agent: Agent, values: Values, p: Vector, tuning: Tuning) -> LocalStep:
        minimize = self.minimizer(agent, tuning).trace(values, Vector(np.ones(1)))
        solution = minimize(self.slope(agent, p, agent.model.size))
        return LocalStep(solution, lambda x: [x, self._share(agent, values, tuning)])

    def encode(self, point: Point, tuning: Tuning) -> Array:
        return point.dual[self.entry_ports]

    def decode(self, state: Array, tuning: Tuning) -> Point:
        return Point(np.zeros(len(self.port_entries)), state[self.port_entries])

    def _share(self, agent: Agent, values: Values, tuning: Tuning) -> Vector:
        """The agent's part of 1/λ, for each of its copies."""
        m = strong_curvature(quadratic_hessian(agent.model.terms, values)).least
        if tuning.step is None:
            # With d ports on an unknown, d_i/m_i + d_j/m_j bounds the dual's curvature there.
            longest = _TUNED_STEP * min(1.0, 2.0 - tuning.relaxation)
            return agent.degrees / longest * (1 / m)
        dual = Curvature(Vector.zeros(1), self.largest_gain / m)
        step = gradient_step(dual, self.method, tuning, "2m/σ²_max")
        return (0.5 / step).repeated(agent.model.user_size)

    def _largest_gain(self) -> float:
        """σ²_max of the agreement constraints, which depends on the graph alone."""
        layout = self.layout
        size = len(self.layout.unknowns)
        picks = sp.eye_array(size, format="csr")[layout.port_copies]
        rows = picks[self.entry_ports] - picks[layout.opposite[self.entry_ports]]
        return float(extreme_eigenvalues(np.zeros(size), sp.csr_array((size, size)), rows)[1])


def _check_convexity(agent: Agent) -> None:
    """Refuses an agent that is not strongly convex, as far as is known without its parameters."""
    model = agent.model
    hessian = quadratic_hessian(model.terms, Values(model, model.generic))
    try:
        check_variables(hessian, model, structural=True)
        if not model.coefficients:
            strong_curvature(hessian)
    except (Misfit, Halt) as fault:
        reason = fault.message if isinstance(fault, Halt) else f"{fault}, or use admm."
        raise MethodError(f"dual_ascent does not fit: in agent {agent.name!r}, {reason}") from None
