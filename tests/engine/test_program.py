import signal
import threading

import numpy as np
import pytest

from tvopt.engine.control import next_row
from tvopt.engine.program import Instruction, Program


def counting(limit):
    count, limit = np.zeros(1), np.array([float(limit)])
    return Program([Instruction(next_row, count, limit, -1)]), count, limit


def test_a_loop_goes_on_where_it_was_suspended():
    program, count, _ = counting(100_000)
    program.run()
    assert (count[0], program.runs) == (100_000, 1)


@pytest.mark.usefixtures("ctrl_c")
def test_ctrl_c_ends_a_long_loop_and_the_program_can_run_again():
    program, count, limit = counting(1e10)
    timer = threading.Timer(0.05, signal.raise_signal, [signal.SIGINT])
    with pytest.raises(KeyboardInterrupt):
        timer.start()
        program.run()
    assert count[0] < limit[0]
    assert program.runs == 0

    count[0], limit[0] = 0, 7
    program.run()
    assert (count[0], program.runs) == (7, 1)
