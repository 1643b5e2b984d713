import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

import tvopt
from tests.solver.planted import Planted, Shape

shapes = st.builds(
    Shape,
    kind=st.sampled_from(["LP", "QP", "SOCP"]),
    size=st.sampled_from([2, 3, 5, 8, 15, 30]),
    rank=st.sampled_from([0.0, 0.5, 1.5]),
    has_kinks=st.booleans(),
    is_degenerate=st.booleans(),
    matrices_move=st.booleans(),
    decades=st.sampled_from([0, 3, 6]),
    seed=st.integers(0, 2**16),
)
histories = st.lists(
    st.sampled_from(["step", "step", "jump", "settle", "infeasible", "unbounded"]),
    min_size=6,
    max_size=10,
)


@pytest.mark.filterwarnings("ignore::tvopt.TrackingWarning")
def test_no_status_and_no_optimal_point_is_wrong():
    statuses = []

    @settings(max_examples=120)
    @given(shapes, histories)
    # Clarabel calls a point of size 1e18 the solution of this unbounded sample.
    @example(
        Shape("QP", 5, 0.5, False, True, False, 6, 1450), ["step", "jump", "unbounded", "jump"]
    )
    def follow(shape, history):
        planted = Planted(shape)
        tracker = tvopt.Problem.from_cvxpy(planted.problem).tracker("exact")
        for t, event in enumerate(history):
            truth = event if event in ("infeasible", "unbounded") else "optimal"
            getattr(planted, event if truth == "optimal" else "step")()
            tracker.step(t, planted.sample(truth))
            statuses.append(tracker.status)
            assert tracker.status in (truth, "inaccurate")
            if tracker.status == "optimal":
                assert_optimal(planted, *planted.found(tracker))

    follow()
    # Admitting that nothing was verified is never wrong, but it must be rare.
    assert statuses.count("inaccurate") <= 0.01 * len(statuses)


def assert_optimal(planted, z, ray):
    terms = 1 + abs(planted.q) @ (abs(planted.z) + abs(z))
    assert abs(planted.cost(z, ray) - planted.cost(planted.z, 0)) <= 1e-6 * terms
    assert planted.violation(z, ray) <= 1e-6 * max(1, abs(z).max())
    if len(planted.R) > len(z) and np.linalg.cond(planted.R) < 1e3:
        tolerance = 1e-4 if planted.shape.kind == "SOCP" else 1e-5
        assert np.linalg.norm(z - planted.z) <= tolerance * max(1, np.linalg.norm(planted.z))
