"""Records, named operands, and the loops and branches of a stage."""

import copy
import pickle
from types import SimpleNamespace
from typing import NamedTuple

import numpy as np
import pytest

from tvopt.engine.program import Program, View
from tvopt.engine.tape import Stage
from tvopt.engine.vector import Vector
from tvopt.jit.kernel import Floats, kernel
from tvopt.jit.record import Record


class Orbit(Record):
    number: int
    steps: float
    has_risen: bool


class Log(NamedTuple):
    orbit: Orbit
    numbers: Floats
    factor: float


@kernel
def is_one(orbit: Orbit) -> bool:
    return orbit.number == 1


@kernel
def is_odd(orbit: Orbit) -> bool:
    return orbit.number % 2 == 1


@kernel
def rise(orbit: Orbit) -> None:
    orbit.number = 3 * orbit.number + 1
    orbit.has_risen = True


@kernel
def halve(log: Log) -> None:
    log.orbit.number //= 2
    log.numbers[int(log.orbit.steps)] = log.factor * log.orbit.number
    log.orbit.steps += 1


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda each: pickle.loads(pickle.dumps(each))])
def test_a_loop_with_branches_follows_collatz_in_a_copy(clone):
    stage, orbit = Stage(0), Orbit(number=6)
    numbers = Vector.variable(np.zeros(7), stage)
    with stage.repeat():
        with stage.when(is_odd, orbit):
            stage.leave_if(is_one, orbit)
            stage.emit(rise, orbit)
        with stage.unless(is_odd, orbit):
            stage.emit(halve, SimpleNamespace(orbit=orbit, numbers=numbers, factor=10.0))

    parts = Program(stage.instructions), orbit, View.field(orbit, "steps"), numbers.view
    program, copied, steps, written = clone(parts)
    program.run()
    assert written.array.tolist() == [30, 50, 80, 40, 20, 10, 0]
    assert (copied.number, copied.has_risen, steps.array[0]) == (1, True, 6)
    assert repr(orbit) == "Orbit(number=6, steps=0.0, has_risen=False)"


def test_a_kernel_refuses_another_record():
    class Other(Record):
        number: int

    with pytest.raises(TypeError, match="Orbit"):
        rise(Other())
