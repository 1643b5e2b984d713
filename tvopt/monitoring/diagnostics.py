"""All that monitors one running tracker. It lasts when the sample is compiled again."""

from tvopt.guarantees.analysis import Analysis
from tvopt.model.values import Values, WarnOnce
from tvopt.monitoring.lagging import REMEDY, LagWarning
from tvopt.monitoring.monitor import Monitor
from tvopt.monitoring.sizes import Sizes
from tvopt.monitoring.spells import Spells
from tvopt.monitoring.statistics import Statistics

_RESOLUTION = 1e-7  # a relative step that says nothing of whether a solution exists


class Diagnostics:
    """The monitor, the spells and the lag warning, which share one record of statistics.

    A compiled sample traces the three parts into its program, and a driver calls the methods here.
    Without `intervenes` they only report, and the recursion stays as it is written.
    """

    def __init__(self, analysis: Analysis, intervenes: bool, lag_remedy: str = REMEDY) -> None:
        model, method = analysis.model, analysis.method
        resolution = max(_RESOLUTION, analysis.accuracy, method.tol or 0.0)
        stats = Statistics()
        self._sizes = Sizes(model)
        self.warn_once = WarnOnce()
        self.monitor = Monitor(stats, self._sizes, method.iterations, resolution)
        self.spells = Spells(stats, model, self.warn_once, intervenes)
        self.lag_warning = LagWarning(stats, lag_remedy)

    @property
    def is_in_spell(self) -> bool:
        return self.spells.is_under_way

    def start(self, values: Values) -> None:
        """Takes the scales of the variables from the first sample."""
        self._sizes.fit(values)

    def expect_reference(self, every: int) -> None:
        """Mutes the warnings that a reference at `every` so many samples makes needless."""
        self.lag_warning.is_muted = every > 0
        self.spells.is_muted = every == 1

    def note_retuning(self) -> None:
        self.monitor.forget_scale()

    def abandon_sample(self) -> None:
        self.monitor.abandon_sample()
