"""All that monitors one running tracker. It lasts when the sample is compiled again."""

from tvopt.guarantees.analysis import Analysis
from tvopt.methods.shifting import ShiftSwitch
from tvopt.model.values import WarnOnce
from tvopt.monitoring.lagging import LagWarning
from tvopt.monitoring.monitor import Monitor
from tvopt.monitoring.sizes import Sizes
from tvopt.monitoring.spells import Spells

_RESOLUTION = 1e-7  # a relative step that says nothing of whether a solution exists


class Diagnostics:
    """Without `intervenes` it only reports, and the recursion stays as it is written."""

    def __init__(self, analysis: Analysis, intervenes: bool) -> None:
        model, method = analysis.model, analysis.method
        resolution = max(_RESOLUTION, analysis.accuracy, method.tol or 0.0)
        self.warn_once = WarnOnce()
        self.monitor = Monitor(Sizes(model), method.iterations, resolution)
        self.spells = Spells(model, self.monitor, self.warn_once, intervenes)
        self.lag_warning = LagWarning()
        self.guard = ShiftSwitch() if method.shift else None

    def abandon_sample(self) -> None:
        self.monitor.abandon_sample()
        if self.guard:
            self.guard.abandon_sample()
