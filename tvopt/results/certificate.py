"""What theory proves of a run, beside what was measured."""

import math
import textwrap
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from tvopt import checks
from tvopt.errors import MethodError
from tvopt.packing import Array
from tvopt.results import drawing
from tvopt.signals.times import NUMBERS, Times

GUARANTEES = {
    "tracking": ("Theorem 3.1b", "distance from {state} to {state}*"),
    "error": ("Theorem 3.1b", "error of the decision"),
    "mean_residual": ("Theorem 3.1a", "mean weighted squared residual"),
    "practical": ("Theorem 4.1", "mean weighted squared residual"),
    "objective": ("Proposition 3", "mean gap in the objective"),
}


class Facts(NamedTuple):
    """A certificate's scalars, all of which JSON can hold."""

    kind: str | None
    reason: str
    state: str = ""
    rate: float | None = None
    drift: float | None = None
    alpha: float | None = None
    accuracy: float | None = None
    step_rate: float = 1.0
    gain: float = 0.0  # how far x moves with the state before a sample's last step
    steps: int = 1  # the fewest in a sample
    speed: float | None = None  # the largest drift per unit of time
    restarts: int = 0
    rescaled: bool = False
    predicts: bool = False


class Guarantee:
    """One theorem's bound on one quantity, sample by sample.

    Attributes:
        theorem: Its number in the paper.
        quantity: What it bounds, in words.
        measured, bound: Series indexed by time.
        floor: What the bound tends to, once the start is forgotten.
        holds: Whether no measured value exceeds its bound.
    """

    def __init__(
        self, name: str, state: str, times: Times, measured: Array, bound: Array, floor: float
    ) -> None:
        import pandas as pd

        self.theorem = GUARANTEES[name][0]
        self.quantity = GUARANTEES[name][1].format(state=state)
        self.measured = pd.Series(measured, times.index, name="measured")
        self.bound = pd.Series(bound, times.index, name="bound")
        self.floor = float(floor)
        self.holds = bool((np.isnan(measured) | (measured <= bound)).all())
        self._times = times

    def plot(self, *, ax: Any = None) -> Any:
        """Draw the measured values under their bound, and return the Matplotlib figure."""
        ax = drawing.axes(ax)
        x = drawing.time_axis(ax, self._times)
        measured, bound = self.measured.to_numpy(), self.bound.to_numpy()
        drawing.log_scale(ax, [measured, bound])
        lines = {
            "bound": drawing.draw_series(ax, x, bound, color=drawing.PALETTE[1]),
            "measured": drawing.draw_series(ax, x, measured, color=drawing.PALETTE[0]),
        }
        if self.floor > 0:
            lines["floor"] = ax.axhline(self.floor, color=drawing.GREY, ls="--", lw=1, zorder=1)
        drawn = {label: line for label, line in lines.items() if line is not None}
        drawing.legend(ax, list(drawn.values()), list(drawn))
        ax.set(title=self.theorem, ylabel=self.quantity)
        return drawing.figure_of(ax)

    def __repr__(self) -> str:
        late = self.measured.iloc[len(self.measured) // 2 :].max()
        seen = "" if math.isnan(late) else f"; the second half of the run reached {late:.3g}"
        excess = int((self.measured > self.bound).sum())
        verdict = "holds" if self.holds else f"FAILS at {excess} of the samples"
        return (
            f"{self.theorem} {verdict}: the {self.quantity} has a bound that tends to "
            f"{self.floor:.3g}{seen}."
        )


class Certificate:
    """The bounds that theory proves for a run, made by `Run.certificate`.

    Attributes:
        kind: "contraction", "averaged", or None if no theorem applies. All that follows
            `reason` is then None or empty.
        reason: Why it is of this kind.
        rate: L, by which all the steps of a sample shrink the distance; None if averaged.
        drift: δ, the farthest that the fixed point moved in a sample.
        alpha: α of one step.
        accuracy: The largest residual of the fixed points found, with the error to be expected
            of a step. The bounds allow for it.
        guarantees: Each `Guarantee` that applies: "tracking", "error", "mean_residual",
            "practical" and "objective".
        measured, bound, floor: Those of "tracking" for a contraction, else of "mean_residual".
        error_floor: The floor of "error", which bounds the run's `error` column; or None.
        holds: Whether every guarantee holds.
    """

    def __init__(
        self, facts: Facts, times: Times, claims: Mapping[str, tuple[Array, Array, float]]
    ) -> None:
        self._facts = facts
        self._times = times
        self.kind = facts.kind
        self.reason = facts.reason
        self.rate = facts.rate
        self.drift = facts.drift
        self.alpha = facts.alpha
        self.accuracy = facts.accuracy
        self.guarantees = {
            name: Guarantee(name, facts.state, times, *claim) for name, claim in claims.items()
        }
        main = self._main = self.guarantees.get("tracking") or self.guarantees.get("mean_residual")
        self.measured = main.measured if main else None
        self.bound = main.bound if main else None
        self.floor = main.floor if main else None
        self.error_floor = self.guarantees["error"].floor if "error" in claims else None
        self.holds = all(each.holds for each in self.guarantees.values()) if main else None

    def iterations_for(self, error: float) -> int:
        """The fewest iterations a sample whose floor for ‖x − x*‖ is at most `error`.

        It is for the same step and the same samples.
        """
        rate, gain = self._constants_for(error)
        # After n steps the floor is gain · δ · Lⁿ⁻¹/(1 − Lⁿ), and this is the largest Lⁿ⁻¹.
        lag = gain * (self.drift or 0.0)
        share = error / (lag + error * rate) if lag else 1.0
        if share >= 1:
            return 1
        return 1 + math.ceil(math.log(share) / math.log(rate)) if rate else 2

    def period_for(self, error: float) -> Any:
        """The longest sampling period whose floor for ‖x − x*‖ is at most `error`.

        It is for the same iterations, and takes the fixed point to move no faster between
        samples than it did across them. Datetimes give a Timedelta.
        """
        rate, gain = self._constants_for(error)
        steps, speed = self._facts.steps, self._facts.speed
        if speed is None:
            raise MethodError("All samples of this run have the same time, so it has no period.")
        growth = gain * speed * rate ** (steps - 1) / (1 - rate**steps)
        period = error / growth if growth else math.inf
        if self._times.kind == NUMBERS:
            return period
        import pandas as pd

        return pd.Timedelta(seconds=period) if period < 9e9 else pd.Timedelta.max

    def plot(self, guarantee: str | None = None, *, ax: Any = None) -> Any:
        """Draw `measured` under `bound`, or the guarantee so named. Returns the figure."""
        if self._main is None:
            raise MethodError(f"There is no bound to plot. {self.reason}")
        if guarantee is None:
            return self._main.plot(ax=ax)
        names = f"one of {', '.join(map(repr, self.guarantees))}"
        checks.require(guarantee in self.guarantees, "guarantee", names, guarantee)
        return self.guarantees[guarantee].plot(ax=ax)

    def __repr__(self) -> str:
        return "\n".join(
            textwrap.fill(each, 100, subsequent_indent="  ") for each in self._sentences()
        )

    def _constants_for(self, error: float) -> tuple[float, float]:
        """L of one step and the gain, if they can answer a question about this error."""
        checks.positive(error=error)
        if self.error_floor is None:
            raise MethodError(f"Theory gives no floor for this run's error. {self.reason}")
        if self._facts.predicts:
            raise MethodError(
                "With `predict` or `shift`, the drift that is left depends on the iterations and "
                "the period. Ask the certificate of a run with predict=0 and no shift."
            )
        return self._facts.step_rate, self._facts.gain

    def _sentences(self) -> Iterator[str]:
        facts = self._facts
        if self.kind is None:
            yield f"No guarantee. {self.reason}"
            return
        if self.kind == "contraction":
            assert self.rate is not None
            yield f"Each sample is a contraction, with L = {rate_text(self.rate)}."
        else:
            yield f"Each step is averaged, with α = {self.alpha:.3g}. {self.reason}"
        beyond = " more than predicted" if facts.predicts else ""
        norm = ", in the norm of the tuned scaling" if facts.rescaled else ""
        drift = f"δ = {self.drift:.3g} a sample{beyond}{norm}"
        yield f"The fixed point {facts.state}* moves by up to {drift}."
        # A contraction's error says more than its residual, unless a bound on that has failed.
        brief = self.kind == "contraction" and self.holds
        for name, guarantee in self.guarantees.items():
            if not brief or name in ("tracking", "error"):
                yield repr(guarantee)
        if facts.restarts:
            yield (
                f"The bounds start afresh at each retuning ({facts.restarts} in all); the figures "
                "are those of the longest stretch."
            )


def rate_text(rate: float) -> str:
    """L, with the digits that tell it from 1."""
    return f"{rate:.4g}" if rate < 0.999 else f"1 − {1 - rate:.3g}"
