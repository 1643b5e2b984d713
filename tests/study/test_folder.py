import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest

import tvopt

VERSION_1 = Path(__file__).parent / "data/version-1"
STEPS = {"step": [0.5, 0.8]}

SCRIPT = """
import os, cvxpy as cp, numpy as np, tvopt

def build(step):
    print(step, flush=True)
    if os.path.exists(f"die-at-{step}"):
        os.kill(os.getpid(), 9)
    x, target = cp.Variable(name="x"), tvopt.Parameter(signal=lambda t: 5 + t)
    problem = tvopt.Problem(cp.Minimize(0.5 * cp.square(x - target)), [x <= 1000])
    return problem, np.arange(40.0), tvopt.ForwardBackward(step=step)

tvopt.sweep(build, {"step": [0.2, 0.4, 0.6, 0.8]}, directory="study")
"""


def files(folder):
    return {f: (f.stat().st_mtime_ns, f.read_bytes()) for f in folder.rglob("*") if f.is_file()}


@pytest.fixture
def logged(ramp, capsys):
    """A `build`, and a function for the steps that it was called with since the last look."""

    def build(step):
        print(step)
        return ramp(step)

    return build, lambda: [float(line) for line in capsys.readouterr().out.split()]


def test_a_killed_sweep_resumes_with_nothing_lost_or_redone(tmp_path, ramp):
    def launch():
        env = os.environ | {"PYTHONPATH": str(Path(tvopt.__file__).parents[1])}
        command = [sys.executable, "-c", SCRIPT]
        return subprocess.run(command, cwd=tmp_path, env=env, capture_output=True, text=True)

    (tmp_path / "die-at-0.6").touch()
    assert launch().returncode != 0
    assert tvopt.Study.load(tmp_path / "study").summary()["step"].tolist() == [0.2, 0.4]
    before = files(tmp_path / "study/cases")

    (tmp_path / "die-at-0.6").unlink()
    assert launch().stdout.split() == ["0.6", "0.8"]
    assert before.items() < files(tmp_path / "study/cases").items()
    whole = tvopt.sweep(ramp, {"step": [0.2, 0.4, 0.6, 0.8]})
    pd.testing.assert_frame_equal(tvopt.Study.load(tmp_path / "study").to_frame(), whole.to_frame())


def test_a_grid_may_grow_and_reuses_the_reference(tmp_path, logged, solves):
    build, built = logged
    first = tvopt.sweep(build, STEPS, directory=tmp_path).summary()
    assert built() == [0.5, 0.8]
    grown = tvopt.sweep(build, {"step": [1.0, 0.5, 0.8]}, directory=tmp_path).summary()
    assert built() == [1.0]
    assert len(solves) == 40
    pd.testing.assert_frame_equal(grown[1:].reset_index(drop=True), first)


def test_a_failed_case_is_tried_again_and_may_be_mended(tmp_path, ramp):
    grid = {"step": [0.5, 5.0]}
    tvopt.sweep(ramp, grid, directory=tmp_path)
    assert tvopt.Study.load(tmp_path).summary()["failure"].notna().tolist() == [False, True]
    tvopt.sweep(lambda step: ramp(min(step, 1)), grid, directory=tmp_path)
    assert tvopt.Study.load(tmp_path).summary()["failure"].isna().all()


def test_an_edit_that_changes_no_case_is_accepted(tmp_path, ramp):
    tvopt.sweep(ramp, STEPS, directory=tmp_path)
    before = files(tmp_path / "cases")
    assert len(tvopt.sweep(lambda step: ramp(step, speed=1), STEPS, directory=tmp_path)) == 2
    assert files(tmp_path / "cases") == before


def test_a_method_that_names_parts_of_the_model_is_recognized(tmp_path):
    def build(step, chosen=0):
        x = cp.Variable(2)
        limits = [x[0] <= tvopt.Parameter(signal=float), x[1] <= -1]
        problem = tvopt.Problem(cp.Minimize(cp.sum_squares(x)), limits)
        return problem, [0, 1], tvopt.DualAscent(step=step, dualize=[limits[chosen]])

    tvopt.sweep(build, STEPS, directory=tmp_path)
    again = tvopt.sweep(lambda step: build(step), STEPS, directory=tmp_path)
    assert again.summary()["failure"].isna().all()
    with pytest.raises(tvopt.Error, match="different study"):
        tvopt.sweep(lambda step: build(step, 1), STEPS, directory=tmp_path)


def test_unseeded_noise_does_not_prevent_resuming(tmp_path, ramp):
    def build(step):
        return ramp(step, speed=np.random.default_rng().random())

    first, again = (tvopt.sweep(build, STEPS, directory=tmp_path) for _ in range(2))
    pd.testing.assert_frame_equal(again.to_frame(), first.to_frame())


def test_a_different_study_is_refused_and_left_alone(tmp_path, ramp):
    settings = {"speed": 1}

    def build(step):
        return ramp(step, **settings)

    def bounded(step):
        problem, *rest = ramp(step)
        limit = problem.objective.variables()[0] <= 10
        return tvopt.Problem(problem.objective, [limit]), *rest

    def refuse(build, grid=STEPS, **options):
        with pytest.raises(tvopt.Error, match="belongs to a different study"):
            tvopt.sweep(build, grid, directory=tmp_path, **options)
        assert files(tmp_path) == before

    tvopt.sweep(build, STEPS, directory=tmp_path)
    before = files(tmp_path)
    refuse(ramp, {"speed": [0.5, 0.8]})
    refuse(build, {"step": [0.5, 0.9]})
    refuse(build, reference=2)
    refuse(bounded)
    refuse(lambda step: ramp(step / 2))
    refuse(lambda step: ramp(step, count=41))
    refuse(lambda step: 1 / 0)
    settings["speed"] = 2
    refuse(build)


def test_arrays_that_print_alike_are_told_apart(tmp_path):
    def build(center):
        cost = cp.sum_squares(cp.Variable(2) - center - tvopt.Parameter(signal=float))
        return tvopt.Problem(cp.Minimize(cost)), [0, 1], "auto"

    tvopt.sweep(build, {"center": [np.array([0.1, 1])]}, directory=tmp_path)
    with pytest.raises(tvopt.Error, match="different study"):
        tvopt.sweep(build, {"center": [np.array([0.1 + 1e-13, 1])]}, directory=tmp_path)


def test_a_folder_with_other_content_is_refused(tmp_path, ramp):
    (tmp_path / "thesis.tex").touch()
    with pytest.raises(tvopt.Error, match="no tvopt study"):
        tvopt.sweep(ramp, STEPS, directory=tmp_path)
    assert [each.name for each in tmp_path.iterdir()] == ["thesis.tex"]


def test_damaged_files_count_as_missing(tmp_path, logged):
    build, built = logged
    first = tvopt.sweep(build, STEPS, directory=tmp_path)
    built()
    for file in [next(tmp_path.glob("cases/*.npz")), *tmp_path.glob("references/*")]:
        file.write_bytes(file.read_bytes()[:100])
    with pytest.warns(tvopt.TrackingWarning, match="damaged"):
        again = tvopt.sweep(build, STEPS, directory=tmp_path)
    assert len(built()) == 1
    pd.testing.assert_frame_equal(again.to_frame(), first.to_frame())


def test_version_1_opens():
    """The folder must open in every later release. Never write it again."""
    study = tvopt.Study.load(VERSION_1)
    summary = study.summary()
    assert summary["step"].tolist() == [0.5, 1.0, 5.0]
    assert summary["worst_error"].tolist() == pytest.approx([2.5, 0, np.nan], abs=1e-6, nan_ok=True)
    assert summary["floor"].tolist() == pytest.approx([2, 1, np.nan], rel=1e-4, nan_ok=True)
    assert summary["failure"][2].startswith("MethodError")
    assert study[{"step": 0.5}].value("x") == pytest.approx([2.5, 4.25, 5.625])
    assert study[0].reference.value("x") == pytest.approx([5, 6, 7])


@pytest.mark.parametrize(
    ("change", "message"),
    [({"version": 2}, "Upgrade"), ({"format": "other"}, "not tvopt's"), ({"grid": 3}, "damaged")],
)
def test_a_newer_or_damaged_header_is_refused(tmp_path, change, message):
    header = shutil.copytree(VERSION_1, tmp_path / "study") / "study.json"
    header.write_text(json.dumps(json.loads(header.read_text()) | change))
    with pytest.raises(tvopt.Error, match=message):
        tvopt.Study.load(header.parent)
