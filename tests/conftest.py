import os
import signal

import cvxpy as cp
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

# Older releases of CVXPY lack a few forms, or solve them wrongly, and so cannot judge them.
FIRST_RIGHT_IN = {
    "1.9.0": [
        "test_attributes[moving_bounds]",
        "test_attributes[stack_of_psd]",
        "test_three_axes_and_broadcasting[axes]",
        "test_three_axes_and_broadcasting[moduli]",
        "test_large_and_small_agents_with_derived_and_infinite_parameters[admm]",
        "test_large_and_small_agents_with_derived_and_infinite_parameters[dual_ascent]",
        "test_redundant_rows[empty]",
    ],
    "1.9.2": [
        "test_hermitian_matrices[semidefinite]",
        "test_hermitian_matrices[moving_bound]",
        "test_three_axes_and_broadcasting[stacked_product]",
    ],
    "1.9.4": [
        "test_an_atom_reaches_the_optimum[quantum_cond_entr]",
        "test_an_atom_reaches_the_optimum[quantum_rel_entr]",
        "test_complex_vectors[denominator]",
    ],
}


def pytest_runtest_setup(item):
    for release, names in FIRST_RIGHT_IN.items():
        if item.name in names and Version(cp.__version__) < Version(release):
            pytest.skip(f"plain CVXPY gets this right from {release} on")


@pytest.fixture
def ctrl_c():
    """Makes SIGINT raise, also in a background job, which ignores it."""
    former = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, former)
