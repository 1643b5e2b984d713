import os
import signal
from importlib.metadata import version

import pytest
from hypothesis import HealthCheck, settings
from packaging.version import Version

os.environ.setdefault("MPLBACKEND", "Agg")

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    max_examples=15,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")

# Older releases cannot judge these: CVXPY lacks a form or solves it wrongly, or SCS stops short of
# the ten digits that are asked of it.
FIRST_RIGHT_IN = {
    ("cvxpy", "1.9.0"): [
        "test_attributes[moving_bounds]",
        "test_attributes[stack_of_psd]",
        "test_three_axes_and_broadcasting[axes]",
        "test_three_axes_and_broadcasting[moduli]",
        "test_large_and_small_agents_with_derived_and_infinite_parameters[admm]",
        "test_large_and_small_agents_with_derived_and_infinite_parameters[dual_ascent]",
        "test_redundant_rows[empty]",
    ],
    ("cvxpy", "1.9.2"): [
        "test_hermitian_matrices[semidefinite]",
        "test_hermitian_matrices[moving_bound]",
        "test_three_axes_and_broadcasting[stacked_product]",
    ],
    ("cvxpy", "1.9.4"): [
        "test_an_atom_reaches_the_optimum[quantum_cond_entr]",
        "test_an_atom_reaches_the_optimum[quantum_rel_entr]",
        "test_complex_vectors[denominator]",
        "test_attributes_alone_can_be_at_fault",
        "test_infinite_limits_and_derived_or_called_parameters",
    ],
    ("scs", "3.4.0"): [
        "test_terms_with_a_prox[entr]",
        "test_every_kind_is_optimal_in_plain_units[quadratic_over_linear]",
        "test_a_tracker_keeps_its_word_under_every_change",
        "test_values_multipliers_and_objective_are_cvxpys[SOCP]",
        "test_the_catalogue_needs_no_inner_solve[norm2-admm]",
        "test_the_catalogue_needs_no_inner_solve[norm2-douglas_rachford]",
        "test_the_catalogue_needs_no_inner_solve[norm2-forward_backward]",
        "test_a_closed_loop_follows_the_loop_with_cvxpy[drone]",
        "test_a_closed_loop_follows_the_loop_with_cvxpy[lander]",
        "test_a_workload_is_solved_over_small_steps_and_a_jump[denoise]",
        "test_an_application_runs_as_it_does_in_cvxpy[drone]",
    ],
}


def pytest_runtest_setup(item):
    for (package, release), names in FIRST_RIGHT_IN.items():
        if item.name in names and Version(version(package)) < Version(release):
            pytest.skip(f"{package} gets this right from {release} on")


@pytest.fixture
def ctrl_c():
    """Makes SIGINT raise, also in a background job, which ignores it."""
    former = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, former)
