"""Consensus ADMM: each agent solves its own problem, drawn towards its neighbours' copies.

Agent i keeps y_ij for each neighbour j, and finds x_i = argmin f_i(x) + Σ (λ/2 ‖x‖² − y_ijᵀx). It
sends 2λx_i − y_ij, and y_ij becomes the mean of itself and the message from j. If none arrives,
y_ij stays: that is a step of the same operator on a part of its state, with the same fixed points.
"""

import numpy as np

from tvopt.engine.vector import Vector
from tvopt.methods.minimizer import Minimizer
from tvopt.methods.states import Point
from tvopt.methods.steps import Tuning
from tvopt.model.affine import Affine
from tvopt.model.values import Values
from tvopt.network.layout import Agent
from tvopt.network.penalties import penalties
from tvopt.network.protocol import LocalStep, Protocol
from tvopt.packing import Array

_TUNED_RELAXATION = 1.5


class ConsensusADMM(Protocol):
    """ADMM with one auxiliary vector a link, in the state y of the bounded recursion.

        x_i  = argmin f_i(x) + Σ_j λ/2 ‖x‖² − y_ijᵀx
        y_ij ← (y_ij + 2λx_j − y_ji) / 2

    Agent j sends 2λx_j − y_ji. A lost message leaves y_ij as it is, so that a lossy round is a
    block-coordinate step of the same averaged operator, with the same fixed points.
    """

    round_in_words = "consensus ADMM: each agent solves, then sends to each neighbour"
    step_in_words = "λ is tuned for each link on the first sample"
    state_name = "y"
    message_parts = 1

    def tune(self, theta: Array) -> Tuning:
        step, relaxation = self.method.step, self.method.relaxation
        if step is not None:
            return Tuning(np.ones(self.state_size), float(step), relaxation or 1.0)
        return Tuning(penalties(self.layout, theta), 1.0, relaxation or _TUNED_RELAXATION)

    def minimizer(self, agent: Agent, tuning: Tuning) -> Minimizer:
        model = agent.model
        penalty = np.bincount(agent.columns, _steps(agent, tuning))
        columns = np.flatnonzero(penalty)
        rows = Affine.unknowns(columns) * np.sqrt(penalty[columns])
        return Minimizer(model.terms, model.size, rows, model.generic)

    def local_step(self, agent: Agent, values: Values, y: Vector, tuning: Tuning) -> LocalStep:
        minimize = self.minimizer(agent, tuning).trace(values, Vector(np.ones(1)))
        solution = minimize(-y.scattered(agent.columns, agent.model.size))
        return LocalStep(solution, lambda x: [2 * _steps(agent, tuning) * x[agent.columns] - y])

    def change(self, y: Vector, sent: list[Vector], received: list[Vector]) -> Vector:
        return (received[0] - y) / 2

    def encode(self, point: Point, tuning: Tuning) -> Array:
        return tuning.steps * point.primal - self.layout.sides * point.dual

    def decode(self, state: Array, tuning: Tuning) -> Point:
        other = state[self.layout.opposite]
        return Point((state + other) / (2 * tuning.steps), self.layout.sides * (other - state) / 2)


def _steps(agent: Agent, tuning: Tuning) -> Array:
    assert tuning.step is not None
    return tuning.step * tuning.metric[agent.ports]
