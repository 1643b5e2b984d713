"""What keeps an eye on a running method. It outlives the steppers, which each trace it anew."""

from tvopt.methods.shifting import Guard
from tvopt.methods.splitting import Splitting
from tvopt.model.values import Alarm
from tvopt.tracking.lagging import LagWarning
from tvopt.tracking.monitor import Monitor
from tvopt.tracking.sizes import Sizes
from tvopt.tracking.spells import Spells

_RESOLUTION = 1e-7  # a relative step that says nothing of whether a solution exists


class Supervision:
    """Without `intervenes` it only reports, and the recursion stays as it is written."""

    def __init__(self, splitting: Splitting, intervenes: bool) -> None:
        model, method = splitting.model, splitting.method
        resolution = max(_RESOLUTION, splitting.accuracy, method.tol or 0.0)
        self.alarm = Alarm()
        self.monitor = Monitor(Sizes(model), method.iterations, resolution)
        self.spells = Spells(model, self.monitor, self.alarm, intervenes)
        self.lag_warning = LagWarning()
        self.guard = Guard() if method.shift else None

    def abandon_sample(self) -> None:
        self.monitor.abandon_sample()
        if self.guard:
            self.guard.abandon_sample()
