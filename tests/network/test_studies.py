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


def test_a_comparison_has_common_links_and_each_methods_own():
    network, x = fit()[:2]
    methods = ["admm", ("admm", {"loss": 0.3}), "dual_ascent", ("dual_ascent", {"noise": 0})]
    study = tvopt.compare(network, TIMES, methods, noise=0.01)
    seed = study["admm"].settings["seed"]
    for label, loss in [("admm", 0.0), ("admm, loss=0.3", 0.3)]:
        alone = network.track(TIMES, noise=0.01, loss=loss, seed=seed)
        np.testing.assert_array_equal(study[label].value(x), alone.value(x))
    assert list(study.summary().failure.notna()) == [False, False, True, False]
    with pytest.raises(tvopt.MethodError, match="some of the keys"):
        tvopt.compare(network, TIMES, [("admm", {"los": 0.3})])
    with pytest.raises(tvopt.MethodError, match="`loss` is for a Network"):
        tvopt.compare(network.agents[0], TIMES, ["admm"], loss=0.3)


def test_a_sweep_varies_the_links_and_its_folder_tells_them_apart(tmp_path):
    def build(noise):
        return fit().network, TIMES, "admm", {"noise": noise}

    def sweep(**links):
        return tvopt.sweep(build, {"noise": [0, 0.1]}, directory=tmp_path, **links)

    alone = fit().network.track(TIMES, noise=0.1, loss=0.2, seed=1)
    for _ in range(2):
        run = sweep(loss=0.2, seed=1)[{"noise": 0.1}]
        np.testing.assert_array_equal(run.value("x"), alone.value("x"))
    for other in ({"loss": 0.3, "seed": 1}, {"loss": 0.2, "seed": 2}, {}):
        with pytest.raises(tvopt.Error, match="different study"):
            sweep(**other)
