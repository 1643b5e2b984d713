"""The driver for each kind of method."""

from typing import Any

from tvopt.compiler.source import Source
from tvopt.limits import compiling_in_memory
from tvopt.methods.custom import Custom
from tvopt.methods.exact import Exact
from tvopt.methods.registry import as_method
from tvopt.plan import plan
from tvopt.signals.inputs import Inputs
from tvopt.tracking.custom import CustomDriver
from tvopt.tracking.driver import Driver
from tvopt.tracking.exact_driver import ExactDriver
from tvopt.tracking.running_driver import RunningDriver


@compiling_in_memory()
def driver_for(source: Source, inputs: Inputs, method: Any, start: Any) -> Driver:
    model = inputs.model
    chosen = as_method(method)
    if isinstance(chosen, Exact):
        return ExactDriver(source, model, inputs, chosen, start)
    if isinstance(chosen, Custom):
        return CustomDriver(source, model, inputs, chosen, start)
    planned = plan(model, chosen, inputs.known_values(), inputs.coefficients_move)
    return RunningDriver(source, model, inputs, planned, start)
