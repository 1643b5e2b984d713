"""The tuner, the analysis and the map of states that go with a network's splitting."""

import numpy as np

from tvopt.engine.vector import Out, Vector, apply_many
from tvopt.guarantees.analysis import Analysis
from tvopt.methods.states import Point, StateMap
from tvopt.methods.steps import Tuning
from tvopt.model.values import Values
from tvopt.network.agreement import solve_with_agreement
from tvopt.network.rounds import NetworkSplitting
from tvopt.packing import Array
from tvopt.plan import Plan
from tvopt.tuning.tuner import Tuner


class NetworkStateMap(StateMap):
    def __init__(self, splitting: NetworkSplitting) -> None:
        super().__init__(splitting)
        self.protocol = splitting.protocol

    def point_at(self, x: Array, duals: Array, values: Values) -> Point:
        protocol = self.protocol
        return Point(x[protocol.primal_unknowns], np.zeros(len(protocol.port_entries)))

    def solve(self, values: Values) -> tuple[Vector, Vector, Vector]:
        layout = self.protocol.layout
        outs = Out(self.model.user_size), Out(len(layout.opposite))
        x, multipliers = apply_many(solve_with_agreement, *outs, layout, values.parameters())
        return x[self.protocol.primal_unknowns], multipliers, x

    def encode(self, point: Point, tuning: Tuning, values: Values) -> tuple[Array, Array]:
        return self.protocol.encode(point, tuning), np.zeros(0)

    def decode(self, state: Array, shadow: Array, tuning: Tuning, values: Values) -> Point:
        return self.protocol.decode(state, tuning)


class NetworkTuner(Tuner):
    def __init__(self, splitting: NetworkSplitting) -> None:
        super().__init__(splitting)
        self.protocol = splitting.protocol
        self.states = NetworkStateMap(splitting)

    def tune(self, theta: Array) -> Tuning:
        return self.protocol.tune(theta)


class NetworkAnalysis(Analysis):
    is_averaged = True
    contracts_if = "the curvature of the whole problem is known"

    @property
    def why_no_contraction(self) -> str:
        return "each agent knows only its own"


def network_plan(splitting: NetworkSplitting, reason: str = "") -> Plan:
    tuner = NetworkTuner(splitting)
    return Plan(splitting, tuner, NetworkAnalysis(tuner), reason)
