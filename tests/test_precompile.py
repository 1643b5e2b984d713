import gc
import os
import subprocess
import sys

from tvopt import precompile
from tvopt.jit.kernel import Kernel

FILL = """
from tvopt import precompile
from tvopt.engine.arithmetic import copy
precompile.all_kernels = lambda: [copy]
precompile.main(["--jobs", "2"])
import numpy as np
from tvopt.engine.program import Instruction, Program
Program([Instruction(copy, np.zeros(1), np.ones(1))]).run()
"""


def test_every_kernel_is_found():
    found = set(precompile.all_kernels())
    made = [each for each in gc.get_objects() if type(each) is Kernel]
    assert found == {each for each in made if each.function.__module__.startswith("tvopt.")}


def test_what_the_workers_compile_is_not_compiled_again(tmp_path):
    cold = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
    done = subprocess.run([sys.executable, "-c", FILL], env=cold, capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (0, "")
