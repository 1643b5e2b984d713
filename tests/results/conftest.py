from types import SimpleNamespace

import cvxpy as cp
import numpy as np
import pytest

from tvopt.compiler.keys import key_of
from tvopt.packing import Field, Packing
from tvopt.results.run import Run
from tvopt.signals.times import Times


@pytest.fixture
def model():
    x, z = cp.Variable(2, name="x"), cp.Variable(name="z", complex=True)
    unkept = cp.Variable(name="unkept")
    return SimpleNamespace(x=x, z=z, unkept=unkept, limit=x <= 1, cone=cp.SOC(unkept, x))


@pytest.fixture
def make_run(model):
    """Builds four samples of `model` by hand, with a reference on rows 0 and 2."""
    scalar, vector = Packing.plain(()), Packing.plain((2,))
    pair = Packing((), 2, np.array([0, 0]), np.array([0, 1]), np.array([1, 1j]))
    primal = np.arange(16.0).reshape(4, 4)
    solved = np.array([1, np.nan, 1, np.nan])
    status = np.array(["optimal", None, "optimal", None])

    def make(times=(0.0, 0.5, 1.0, 1.5), **changes):
        shared = {
            "times": Times.of(times),
            "variables": [
                Field(key_of(model.x), "x", 0, (vector,)),
                Field(key_of(model.z), "z", 2, (pair,)),
            ],
            "constraints": [
                Field(key_of(model.limit), "x <= 1", 0, (vector,)),
                Field(key_of(model.cone), "cone", 2, (scalar, vector)),
            ],
            "duals": np.arange(20.0).reshape(4, 5),
            "omitted": [Field(key_of(model.unkept), "unkept", 4, (scalar,))],
        }
        reference = Run(
            **shared,
            primal=(primal + 1) * solved[:, None],
            columns={"objective": 3 * solved, "status": status},
            settings={"method": "reference"},
            seconds=10.0,
        )
        own = {
            "primal": primal,
            "columns": {
                "status": status,
                "error_bound": np.array([9.0, 5, 3, 2]),
                "gap": np.array([1, np.nan, -2, np.nan]),
                "error": np.array([8, np.nan, 2, np.nan]),
                "objective": np.array([4.0, 3, 1, 1]),
                "residual": np.array([4.0, 3, 2, 1]),
            },
            "reference": reference,
            "settings": {"method": "admm", "step": 0.5},
            "seconds": 2.0,
            "explanation": lambda: "f: <b>squares</b>",
        }
        return Run(**shared | own | changes)

    return make
