import importlib
import os
import subprocess
import sys

import numba
import numpy as np
import pytest
import scipy

import tvopt
from tvopt.jit.fingerprint import fingerprint
from tvopt.jit.kernel import kernel
from tvopt.linalg import lanes, lapack, panels

SOURCES = {
    "__init__": "",
    "constants": "IMPORTED = 1.0\nDOTTED = 10.0\nPAIR = (0.0, 100.0)\n",
    "callees": """
import numba
from numba.extending import intrinsic, register_jitable
from tvopt.jit.kernel import routine

@routine
def called():
    return 1000.0

@register_jitable
def plain():
    return 10000.0

def emit(context, builder, signature, arguments):
    return context.get_constant(numba.float64, 100000.0)

emitted = intrinsic(lambda _: (numba.float64(), emit))
""",
    "main": """
from tvopt.jit.kernel import Floats, kernel
from sample import callees, constants
from sample.callees import emitted, plain
from sample.constants import IMPORTED, PAIR

@kernel
def total(out: Floats) -> None:
    out[0] = IMPORTED + constants.DOTTED + PAIR[1] + callees.called() + plain() + emitted()
""",
}


@pytest.fixture
def package(tmp_path, monkeypatch):
    (tmp_path / "sample").mkdir()
    for name, text in SOURCES.items():
        (tmp_path / f"sample/{name}.py").write_text(text)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path / "cache"))
    yield tmp_path
    forget_package()


def forget_package():
    for name in [each for each in sys.modules if each.partition(".")[0] == "sample"]:
        del sys.modules[name]


def imported_anew():
    forget_package()
    return importlib.import_module("sample.main").total


def outcome(total):
    """What the kernel computes, and whether it came from the disk."""
    out = np.zeros(1)
    total(out)
    return out[0], bool(total._compiled.cache_hits)


def double(package, module, number):
    path = package / f"sample/{module}.py"
    path.write_text(path.read_text().replace(f" {number:.1f}", f" {2 * number:.1f}"))


def test_a_kernel_follows_every_edit_of_what_it_reaches(package):
    expected = 111111
    assert outcome(imported_anew()) == (expected, False)
    assert outcome(imported_anew()) == (expected, True)
    for power, module in enumerate(3 * ["constants"] + 3 * ["callees"]):
        double(package, module, 10**power)
        expected += 10**power
        assert outcome(imported_anew()) == (expected, False)


def test_a_process_that_outlives_an_upgrade_does_not_spoil_the_cache(package):
    former = imported_anew()
    double(package, "callees", 1000)
    assert outcome(former) == (111111, False)
    assert outcome(imported_anew()) == (112111, False)


@pytest.mark.parametrize("pattern", ["*.nbi", "*.nbc"])
@pytest.mark.parametrize("kept", [0, 40])
def test_a_damaged_cache_costs_one_compilation(package, pattern, kept):
    outcome(imported_anew())
    [path] = package.rglob(pattern)
    path.write_bytes(path.read_bytes()[:kept])
    assert outcome(imported_anew()) == (111111, False)
    assert outcome(imported_anew()) == (111111, True)


def test_the_width_of_vectors_is_part_of_a_kernel(monkeypatch):
    before = fingerprint(panels.add_panels.function)
    monkeypatch.setattr(lanes, "LANES", 8)
    assert fingerprint(panels.add_panels.function) != before


def test_another_process_finds_the_same_fingerprint():
    script = (
        "from tvopt.jit.fingerprint import fingerprint; from tvopt.linalg import eigen;"
        "print(fingerprint(eigen.eigenvectors))"
    )
    environment = os.environ | {"PYTHONHASHSEED": "1"}
    printed = subprocess.check_output([sys.executable, "-c", script], env=environment, text=True)
    assert printed.strip() == fingerprint(tvopt.linalg.eigen.eigenvectors)


def test_a_disabled_compiler_is_named(monkeypatch):
    monkeypatch.setattr(numba.config, "DISABLE_JIT", 1)
    with pytest.raises(tvopt.Error, match="Unset NUMBA_DISABLE_JIT"):
        kernel(lambda: None)()


def test_a_lapack_with_64_bit_integers_is_refused(monkeypatch):
    config = {"Build Dependencies": {"blas": {"cython blas ilp64": True}}}
    monkeypatch.setattr(scipy, "show_config", lambda mode: config)
    with pytest.raises(ImportError, match="64-bit integers"):
        lapack._require_32_bit_integers()
