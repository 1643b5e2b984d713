"""The listing, the profile and the check of indices."""

import os
import subprocess
import sys
import time
from pathlib import Path

import cvxpy as cp
import numpy as np
import pytest

import tvopt
from tests.support import wave
from tvopt.engine import arithmetic
from tvopt.engine.control import next_row
from tvopt.engine.inspection import listing, watch
from tvopt.engine.program import Instruction, Program

OVERRUN = """
import numpy as np
from tvopt.engine.inspection import watch
from tvopt.engine.program import Instruction, Program
from tvopt.jit.kernel import Floats, kernel

@kernel
def poke(x: Floats, at: int) -> None:
    x[at] = 1.0

x = np.zeros(9)[:3]
with watch():
    Program([Instruction(poke, x, 2), Instruction(poke, x, 3)]).run()
"""


def three_copies():
    copy = Instruction(arithmetic.copy, np.zeros(5), np.ones(5))
    return Program([copy, Instruction(next_row, np.zeros(1), np.full(1, 3.0), -2)])


def test_a_listing_names_each_instruction_and_its_operands():
    assert listing(three_copies()).splitlines() == [
        "   0  engine.arithmetic.copy([5], [5])",
        "   1  engine.control.next_row([1], [1], -2)",
    ]


def test_a_profile_sees_a_program_inside_a_python_instruction(monkeypatch):
    inner, ticks = three_copies(), iter(range(1000))
    outer = Program([Instruction(lambda: inner.run())])
    monkeypatch.setattr(time, "perf_counter", lambda: next(ticks))
    with watch() as profile:
        outer.run()
    (python,) = (name for name in profile.calls if name.endswith("[Python]"))
    assert profile.programs == {outer: 1, inner: 1} and (outer.runs, inner.runs) == (1, 1)
    assert profile.calls == {python: 1, "engine.arithmetic.copy": 3, "engine.control.next_row": 3}
    assert profile.seconds[python] == 2 and profile.seconds["engine.arithmetic.copy"] == 3
    assert str(profile).splitlines()[1].split()[:2] == ["37.5%", "3"]
    outer.run()
    assert profile.programs[outer] == 1


@pytest.mark.parametrize("method", ["admm", "exact"])
def test_watching_changes_no_bit(method):
    x, b = cp.Variable(4), tvopt.Parameter(4, signal=wave(4))
    problem = tvopt.Problem(cp.Minimize(cp.sum_squares(np.tri(4) @ x - b)), [cp.sum(x) <= 0.1])
    times = 0.01 * np.arange(30)
    with watch() as profile:
        watched = problem.track(times, method)
    assert np.array_equal(watched.value(x), problem.track(times, method).value(x))
    assert profile.calls["engine.control.next_row"] == 30


def test_an_index_out_of_bounds_is_raised_with_its_instruction(tmp_path):
    (tmp_path / "overrun.py").write_text(OVERRUN)
    root = str(Path(tvopt.__file__).parents[1])
    settings = {"NUMBA_BOUNDSCHECK": "1", "NUMBA_CACHE_DIR": str(tmp_path), "PYTHONPATH": root}
    command = [sys.executable, tmp_path / "overrun.py"]
    done = subprocess.run(command, env=os.environ | settings, capture_output=True, text=True)
    assert done.returncode and "IndexError" in done.stderr
    assert "In instruction 1: __main__.poke([3], 3)" in done.stderr
