import numpy as np
import pytest

import tvopt
from tests.network.builders import fit, path, ring

TIMES = 0.05 * np.arange(12)


def test_a_comparison_gives_the_runs_that_the_network_would():
    network, x = fit()[:2]
    study = tvopt.compare(network, TIMES, ["admm", "dual_ascent", "forward_backward"])
    for method in ("admm", "dual_ascent"):
        alone = network.track(TIMES, method, reference=True)
        np.testing.assert_array_equal(study[method].value(x, agent=2), alone.value(x, agent=2))
        np.testing.assert_allclose(study[method].to_frame().error, alone.to_frame().error)
    assert "Use admm" in study.summary().failure["forward_backward"]


def test_a_sweeps_folder_tells_one_graph_from_another(tmp_path):
    def sweep(graph):
        def build(rounds):
            return fit(graph=graph).network, TIMES, tvopt.ADMM(iterations=rounds)

        return tvopt.sweep(build, {"rounds": [1, 20]}, directory=tmp_path, start="solve")

    few, many = sweep(ring).summary().steady_error
    assert many < few / 10
    with pytest.raises(tvopt.Error, match="different study"):
        sweep(path)
