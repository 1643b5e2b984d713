"""Track convex problems that change over time, one cheap step a sample."""

import importlib
from types import ModuleType

from tvopt import theory
from tvopt.batch.batch import Batch
from tvopt.conflicts.conflict import Conflict
from tvopt.errors import (
    DivergenceError,
    Error,
    KinkWarning,
    MethodError,
    ModelError,
    SignalError,
    TrackingWarning,
)
from tvopt.methods.admm import ADMM
from tvopt.methods.bounds import Ball, Box
from tvopt.methods.custom import Custom
from tvopt.methods.douglas_rachford import DouglasRachford
from tvopt.methods.dual_ascent import DualAscent
from tvopt.methods.exact import Exact
from tvopt.methods.forward_backward import ForwardBackward, ProjectedGradient, ProximalPoint
from tvopt.methods.gradient_tracking import GradientTracking
from tvopt.network.network import Network
from tvopt.own_operator import iterate
from tvopt.problem import Problem, conflict
from tvopt.results.run import Run, load
from tvopt.signals.parameter import Parameter
from tvopt.signals.table import Table
from tvopt.solve_method.derivatives import backward, derivative
from tvopt.solve_method.entry import METHOD
from tvopt.solve_method.structures import clear_cache
from tvopt.study.compare import compare
from tvopt.study.study import Study
from tvopt.study.sweep import sweep
from tvopt.tracking.tracker import Tracker

__all__ = [
    "ADMM",
    "METHOD",
    "Ball",
    "Batch",
    "Box",
    "Conflict",
    "Custom",
    "DivergenceError",
    "DouglasRachford",
    "DualAscent",
    "Error",
    "Exact",
    "ForwardBackward",
    "GradientTracking",
    "KinkWarning",
    "MethodError",
    "ModelError",
    "Network",
    "Parameter",
    "Problem",
    "ProjectedGradient",
    "ProximalPoint",
    "Run",
    "SignalError",
    "Study",
    "Table",
    "Tracker",
    "TrackingWarning",
    "backward",
    "clear_cache",
    "compare",
    "conflict",
    "derivative",
    "iterate",
    "load",
    "sweep",
    "theory",
]


def __getattr__(name: str) -> ModuleType:
    """`tvopt.torch` needs an extra, and takes seconds to import."""
    if name != "torch":
        raise AttributeError(f"module 'tvopt' has no attribute {name!r}")
    return importlib.import_module("tvopt.torch")
