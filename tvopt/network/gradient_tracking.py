"""Gradient tracking: each agent takes a forward-backward step, corrected by its links.

This is NIDS (Li, Shi and Yan, 2019), which without a prox is exact diffusion. It is written in its
primal-dual form, with a multiplier on each link, so that no gradient of an old sample is kept.

With d_i neighbours that hold the unknown, and both gradients of the present sample:

    x_i⁺ = prox_{λ_i g_i}(x_i − λ_i(∇f_i(x_i) + Σ ± p_ij))
    u_i  = 2x_i⁺ − x_i − λ_i(∇f_i(x_i⁺) − ∇f_i(x_i)), which is the message
    p_ij ← p_ij + (u_i − u_j) / (d_i λ_i + d_j λ_j)

Both ends must hold the same p_ij, so loss and noise are refused. So are outages: it can diverge
when links come and go, even if they connect the agents over time.
"""

from collections.abc import Mapping
from typing import ClassVar

import numpy as np

from tvopt.engine.vector import Vector, concatenate
from tvopt.errors import MethodError
from tvopt.methods.forward_backward import PrimalRecursion, PrimalSplitting, smooth_and_rest
from tvopt.methods.minimizer import Minimizer
from tvopt.methods.options import StepOptions
from tvopt.methods.states import Point
from tvopt.methods.steps import Tuning
from tvopt.model.values import Values
from tvopt.network.layout import Agent, Layout
from tvopt.network.protocol import LocalStep, SharedMultipliers
from tvopt.oracles.structure import Route
from tvopt.packing import Array
from tvopt.tuning.forward_backward import PrimalTuner


class NIDS(SharedMultipliers):
    """Agent i has the step λ_i, and d_i neighbours that hold the unknown.

        x_i⁺ = prox_{λ_i g_i}(x_i − λ_i(∇f_i(x_i) + Σ_j ± p_ij))
        u_i  = 2x_i⁺ − x_i − λ_i(∇f_i(x_i⁺) − ∇f_i(x_i))
        p_ij ← p_ij + (u_i − u_j) / (d_i λ_i + d_j λ_j)

    It converges for any λ_i < 2/M_i, on any graph. The state is p, then all x_i.
    """

    round_in_words = (
        "NIDS: each agent takes a gradient and a prox step, then sends to each neighbour"
    )
    step_in_words = "λ follows, in each agent and at each sample, that agent's own curvature"
    guarantee = "at rest the copies converge to a centralized solution, with a constant step"
    state_name = "(p, x)"
    refusals: ClassVar[Mapping[str, str]] = {
        **SharedMultipliers.refusals,
        "outages": "its steps are safe on a fixed graph, and can diverge when links come and go",
    }

    def __init__(self, method: StepOptions, layout: Layout) -> None:
        super().__init__(method, layout)
        self.primal_unknowns = layout.unknowns
        self._tuners = {}
        for agent, model in zip(layout.agents, layout.models, strict=True):
            own = PrimalSplitting(method, agent.model, *smooth_and_rest(agent.model))
            if own.needs_inner_solve:
                terms = model.name(own.g.routed(Route.INNER_SOLVE))
                raise MethodError(
                    f"gradient_tracking does not fit: in agent {agent.name!r}, the prox of {terms} "
                    "has no closed form, and these agents solve no subproblem. Use admm."
                )
            self._tuners[agent.name] = PrimalTuner(own)

    @property
    def state_size(self) -> int:
        return len(self.entry_ports) + len(self.layout.unknowns)

    def entries_of(self, agent: Agent) -> Array:
        copies = np.arange(agent.copies.start, agent.copies.stop)
        return np.concatenate([super().entries_of(agent), len(self.entry_ports) + copies])

    def minimizer(self, agent: Agent, tuning: Tuning) -> Minimizer:
        return self._tuners[agent.name].splitting.g

    def local_step(self, agent: Agent, values: Values, state: Vector, tuning: Tuning) -> LocalStep:
        tuner = self._tuners[agent.name]
        own = PrimalRecursion(
            tuner.splitting, values, tuner.trace_steps(values, self._own(agent, tuning))
        )
        prox = own.prox
        gradient = own.f.gradient
        steps = own.steps
        p, x = state[: len(agent.columns)], state[len(agent.columns) :]
        gradient_at_x = gradient(x)

        def message(new_x: Vector) -> list[Vector]:
            u = 2 * new_x - x - steps * (gradient(new_x) - gradient_at_x)
            return [u, agent.degrees * steps]

        return LocalStep(prox(x - steps * (gradient_at_x + self.slope(agent, p, len(x)))), message)

    def next_state(self, of_links: Vector, copies: Vector) -> Vector:
        return concatenate([of_links, copies])

    def encode(self, point: Point, tuning: Tuning) -> Array:
        return np.concatenate([point.dual[self.entry_ports], point.primal])

    def decode(self, state: Array, tuning: Tuning) -> Point:
        return Point(state[len(self.entry_ports) :], state[self.port_entries])

    def tune(self, theta: Array) -> Tuning:
        """The metric is the scale of each entry's step. An agent's curvature sets its length."""
        layout = self.layout
        if self.method.step is None:
            scales = self._scales(theta)
        else:
            scales = np.full(len(layout.unknowns), float(self.method.step))
        degrees = np.concatenate([agent.degrees for agent in layout.agents])
        shares = (degrees * scales)[layout.port_copies]
        of_links = 1 / (shares + shares[layout.opposite])[self.entry_ports]
        return Tuning(np.concatenate([of_links, scales]), None)

    def _own(self, agent: Agent, tuning: Tuning) -> Tuning:
        scales = tuning.metric[len(self.entry_ports) :][agent.copies]
        if self.method.step is not None:
            return Tuning(np.ones(len(scales)), float(self.method.step))
        return Tuning(scales, None if self._tuners[agent.name].is_curved else 1.0)

    def _scales(self, theta: Array) -> Array:
        """An agent with no curvature takes the geometric mean of its curved neighbours' scales."""
        layout = self.layout
        pairs = [(agent, self._tuners[agent.name]) for agent in layout.agents]
        scales = np.concatenate([own.tune(agent.theta(theta)).metric for agent, own in pairs])
        is_curved = np.concatenate(
            [np.full(own.model.user_size, own.is_curved) for _, own in pairs]
        )

        across = layout.port_copies[layout.opposite]
        counts = np.bincount(layout.port_copies, is_curved[across], len(scales))
        totals = np.bincount(layout.port_copies, (is_curved * np.log(scales))[across], len(scales))
        borrows = ~is_curved & (counts > 0)
        scales[borrows] = np.exp(totals[borrows] / counts[borrows])
        for agent, own in pairs:
            if not own.is_curved:
                scales[agent.copies] = own.evened(scales[agent.copies])
        return scales
