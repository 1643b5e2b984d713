import pytest

from benchmarks import applications, running


@pytest.mark.parametrize("name", ["drone", "battery", "backtest", "safety_filter", "lander"])
def test_a_closed_loop_that_is_far_off_warns_early(name):
    application = getattr(applications, name)()._replace(samples=100)
    assert running.warned_in_closed_loop(application) is not None
