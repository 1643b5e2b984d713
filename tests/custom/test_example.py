from matplotlib import pyplot

from examples import accelerated


def test_momentum_follows_more_closely(tmp_path):
    plain, with_momentum = accelerated.main(samples=400, folder=tmp_path).summary().steady_error
    pyplot.close("all")
    assert with_momentum < plain / 2
    assert (tmp_path / "accelerated.png").exists()
