"""Each row of the paper's Tables 1 and 2: the right theorem, its constants, and that it holds."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.guarantees.classes import OBJECTIVE_ROWS, ROWS, TIMES, Classes, assert_certified


def close(found, expected):
    np.testing.assert_allclose(found, expected, rtol=1e-5, atol=1e-6)


@pytest.mark.parametrize("row", ROWS)
def test_table_1(row):
    case = getattr(Classes(), row)()
    run = case.problem.track(TIMES, case.method, reference=True)
    certificate = assert_certified(run)
    assert certificate.kind == ("contraction" if case.rate else "averaged")
    assert certificate.alpha == pytest.approx(case.alpha)
    assert certificate.rate == pytest.approx(case.rate)
    assert certificate.drift > 1e-3
    assert (certificate.measured <= certificate.bound).all()
    if case.rate:
        assert certificate.floor == pytest.approx(certificate.drift / (1 - case.rate))
        assert (run.to_frame().error <= certificate.guarantees["error"].bound).all()
    else:
        weighted = (1 - case.alpha) / case.alpha * run.to_frame().residual ** 2
        close(certificate.measured, weighted.expanding().mean())
        # No contraction bounds the error here. Duality does, if the cost is strongly convex.
        frame = run.to_frame()
        assert frame.error_bound.notna().all() == row.startswith("dual_ascent")
        assert not (frame.error_bound + 1e-9 < frame.error).any()


@pytest.mark.parametrize("row", OBJECTIVE_ROWS)
@pytest.mark.parametrize("share", [0.4, 0.9])
def test_table_2(row, share):
    classes = Classes(share=share)
    case = getattr(classes, row)()
    run = case.problem.track(TIMES, case.method, reference=True)
    objective = assert_certified(run).guarantees["objective"]

    gaps, decisions = [], run.value(classes.x)
    for t, held, least in zip(TIMES[1:], decisions, run.reference.to_frame().objective[TIMES[1:]]):  # noqa: B905
        classes.x.value, classes.b.value = held, classes.b.signal(t)
        gaps.append(case.problem.objective.value - least)
    counts = np.arange(1, len(TIMES))
    close(objective.measured.iloc[1:], np.cumsum(gaps) / counts)

    step, stride = case.method.step, 2 * share * (row != "proximal_point_3a")
    constant = 1 + max(stride - 1, 0) * case.alpha / (1 - case.alpha)
    change = max(gaps - run.to_frame().gap.to_numpy()[:-1])
    descent = run.certificate().bound.to_numpy()[:-1]
    close(objective.bound.iloc[1:], constant / (2 * step) * descent + change)


def test_the_primal_bounds_are_the_theorems_evaluated_on_the_reference():
    classes = Classes()
    case = classes.forward_backward_4b()
    run = case.problem.track(TIMES, case.method, reference=True)
    frame, certificate, k = run.to_frame(), run.certificate(), np.arange(len(TIMES))
    L, drift, first = case.rate, frame.drift.max(), frame.error_before.iloc[0]
    close(certificate.measured, frame.error_before)
    close(certificate.bound, L**k * first + drift * (1 - L**k) / (1 - L))
    close(certificate.guarantees["error"].bound, L * certificate.bound)

    points = np.vstack([run.value(classes.x), run.reference.value(classes.x)])
    radius = np.linalg.norm(points, axis=1).max()
    rise = max(frame.error_before.to_numpy()[1:] ** 2 - frame.error.to_numpy()[:-1] ** 2)
    transient = first**2 / (k + 1)
    close(certificate.guarantees["mean_residual"].bound, transient + drift * (4 * radius + drift))
    close(certificate.guarantees["practical"].bound, transient + rise)


def test_dual_ascent_is_measured_in_the_multipliers_of_the_reference():
    classes = Classes()
    case = classes.dual_ascent_5b()
    run = case.problem.track(TIMES, case.method, reference=True)
    held, exact = np.vstack([np.zeros(3), run.dual(0)[:-1]]), run.reference.dual(0)
    certificate = run.certificate()
    close(certificate.measured, np.linalg.norm(held - exact, axis=1))
    close(certificate.drift, np.linalg.norm(np.diff(exact, axis=0), axis=1).max())
    gain = np.linalg.norm(classes.C, 2) / classes.m
    close(certificate.guarantees["error"].bound, gain * certificate.bound)


def test_admm_is_measured_against_the_fixed_point_of_the_reference():
    case = Classes().admm_8()
    run = case.problem.track(TIMES, case.method, reference=True)
    y, exact = (each.dual(0) + case.method.step * each.value("z") for each in (run, run.reference))
    close(run.certificate().measured.iloc[1:], np.linalg.norm(y[:-1] - exact[1:], axis=1))


def test_corollary_6_ignores_what_the_start_has_outside_the_image():
    case = Classes().dual_ascent_6()
    [link] = case.problem.constraints
    inside, outside = (
        case.problem.track(TIMES, case.method, start=start, reference=True).certificate()
        for start in (None, {link: [7, 7, 0, -7, 0]})
    )
    close(outside.measured, inside.measured)


@pytest.mark.parametrize("row", ROWS)
@settings(max_examples=4)
@given(
    seed=st.integers(0, 10**6),
    share=st.floats(0.02, 0.75),
    iterations=st.sampled_from([1, 2, 7]),
    tol=st.sampled_from([None, 0.02]),
    relaxation=st.sampled_from([None, 0.4, 1.2]),
    predict=st.sampled_from([0, 0, 1, 2]),
    tuned=st.booleans(),
)
def test_random_problems_and_options(row, seed, share, tuned, **options):
    case = getattr(Classes(seed, share), row)()
    # A tuned step has its own fixed point z* or y*, which the bound was not chosen to hold.
    tuned &= case.alpha != 2 / 3
    method = replace(case.method, step=None if tuned else case.method.step, **options)
    certificate = assert_certified(case.problem.track(TIMES, method, reference=True))
    assert certificate.kind == ("contraction" if case.rate else "averaged")
