from matplotlib import pyplot

from examples import error_bound


def test_the_iterations_that_the_certificate_names_meet_the_tolerance(tmp_path):
    first, second = error_bound.main(samples=60, folder=tmp_path)
    pyplot.close("all")
    assert first.certificate().holds and second.certificate().holds
    late = [run.to_frame().error.iloc[30:].max() for run in (first, second)]
    assert late[0] > error_bound.TOLERANCE > late[1]
    assert (tmp_path / "error_bound.png").exists()
