"""Makes the certificate of a run, or finds the reason that there is none.

- It counts the steps that each sample took, so `rate` is L for a whole sample.
- α and L are those of the relaxed step, and of each sample where matrices move. Projecting onto a
  `bound` turns α = ½ into ⅔.
- With `step=None` it measures in the norm of the tuned scaling, which is never shorter than the
  Euclidean one. A retuning starts the bounds afresh, and `rate`, `drift` and `floor` are those of
  the longest stretch. While the multipliers stand still, the tuned L is all but 1 and the bounds
  say little; a given `step` has tight ones.
- With `predict` or `shift`, δ is the part of the drift that was not anticipated.
- For `ADMM(step=…)` with a moving g or B, δ includes the effect of starting from the last z.
- The residual of each fixed point found (`accuracy`) counts as an error in every step, and the
  guarantee "error" also allows for the reference's distance from that point.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from tvopt.engine.control import Halt
from tvopt.guarantees import theorems
from tvopt.guarantees.analysis import Analysis, why_not_contracting
from tvopt.guarantees.fixed_points import Measurements, Replay
from tvopt.guarantees.history import StateHistory
from tvopt.guarantees.rates import SLOWEST
from tvopt.guarantees.theorems import Averaged, Claim
from tvopt.methods.bounds import Ball, Box
from tvopt.packing import Array
from tvopt.progress import progress_bar
from tvopt.results.certificate import Certificate, Facts
from tvopt.signals.inputs import Inputs, Samples
from tvopt.signals.times import Times

_EXCLUDED = 1e-6  # of the fixed point's size: more than an exact solve can be off


class _NoCertificate(Exception):
    """No theorem applies, for this reason."""


@dataclass(frozen=True, eq=False)
class Certifier:
    """All that the certificate of a run is made from. Calling it makes the certificate.

    Attributes:
        standing, samples: θ as the run began, and the signals' values, chunk by chunk.
        exact, error: The reference's decisions, and the run's distances to them.
    """

    analysis: Analysis
    inputs: Inputs
    standing: Array
    samples: list[Samples]
    history: StateHistory
    times: Times
    exact: Array
    error: Array

    def __call__(self) -> Certificate:
        try:
            return self._certify(self._measure())
        except _NoCertificate as reason:
            return Certificate(Facts(None, str(reason)), self.times, {})

    def _measure(self) -> dict[range, Measurements]:
        count = len(self.times)
        thetas = self._thetas()
        if not self.analysis.is_averaged:
            raise _NoCertificate(
                "The theorems need an averaged operator, and this one is not analysed."
            )
        if count < 2:
            raise _NoCertificate("The drift needs at least two samples.")
        segments = [each for each in self.history.segments if each.first < count]
        stops = [each.first for each in segments[1:]] + [count]
        found = {}
        with progress_bar(count, None, "sample") as advance:
            for segment, stop in zip(segments, stops, strict=True):
                rows = range(segment.first, stop)
                data = []
                k = segment.first
                try:
                    replay = Replay(self.analysis, segment)
                    for k in rows:
                        seen = {name: table[k] for name, table in self.history.tables.items()}
                        data.append(replay.measure(next(thetas), seen, self.exact[k]))
                        advance(1)
                except Halt as halt:
                    when = self.times.at(k)
                    raise _NoCertificate(
                        f"No fixed point was found at t = {when}: {halt.message}"
                    ) from None
                found[rows] = Measurements(*np.array(data).T)
        return found

    def _thetas(self) -> Iterator[Array]:
        for chunk in self.samples:
            for row in range(chunk.length):
                yield self.inputs.theta_at(chunk, row, None, self.standing)

    def _certify(self, segments: dict[range, Measurements]) -> Certificate:
        splitting = self.analysis.splitting
        whole = Measurements(*np.hstack(list(segments.values())))
        self._check_bound(whole)
        contracts = bool((whole.rate < SLOWEST).all())
        claims = {rows: self._claims(each, rows, contracts) for rows, each in segments.items()}
        longest = max(reversed(segments), key=len)
        names = [name for name in claims[longest] if all(name in c for c in claims.values())]
        joined = {
            name: (
                np.concatenate([each[name].measured for each in claims.values()]),
                np.concatenate([each[name].bound for each in claims.values()]),
                claims[longest][name].floor,
            )
            for name in names
        }

        data = segments[longest]
        drifts = theorems.contraction_drift(data) if contracts else data.drift
        with np.errstate(divide="ignore", invalid="ignore"):
            periods = np.abs(np.diff(self.times[longest.start : longest.stop].seconds))
            speeds = (drifts[1:] / periods)[periods > 0]
        reason = "Every step is a contraction." if contracts else why_not_contracting(self.analysis)
        facts = Facts(
            kind="contraction" if contracts else "averaged",
            reason=reason,
            state=splitting.state_name,
            rate=float((data.rate**data.steps).max()) if contracts else None,
            drift=float(drifts.max()),
            alpha=float(self._alpha(data, longest).max()),
            accuracy=float(whole.defect.max()),
            step_rate=float(data.rate.max()) if contracts else 1.0,
            gain=float(data.gain.max()) if "error" in joined else 0.0,
            steps=int(data.steps.min()),
            speed=float(speeds.max()) if len(speeds) else None,
            restarts=len(segments) - 1,
            rescaled=any(np.ptp(each.tuning.metric) > 0 for each in self.history.segments),
            predicts=bool(splitting.method.predict or splitting.method.shift),
        )
        return Certificate(facts, self.times, joined)

    def _claims(self, data: Measurements, rows: range, contracts: bool) -> dict[str, Claim]:
        claims = {}
        if contracts:
            claims["tracking"] = theorems.tracking(data)
            if np.isfinite(data.gain).all():
                error = self.error[rows.start : rows.stop]
                claims["error"] = theorems.decision(data, claims["tracking"], error)
        averaged = Averaged(data, self._alpha(data, rows))
        claims |= {"mean_residual": averaged.mean_residual(), "practical": averaged.practical()}
        if self.analysis.descends and np.isfinite(data.gap_before[1:]).all():
            claims["objective"] = averaged.objective()
        return claims

    def _alpha(self, data: Measurements, rows: range) -> Array:
        tuning = [each.tuning for each in self.history.segments if each.first <= rows.start][-1]
        return self.analysis.alpha(data.relative_step, tuning.relaxation)

    def _check_bound(self, data: Measurements) -> None:
        state = self.analysis.splitting.state_name
        outside = np.flatnonzero(data.excluded > _EXCLUDED)
        if isinstance(self.analysis.method.bound, Ball | Box) and len(outside):
            raise _NoCertificate(
                f"The bounding set excludes the fixed point {state}* at "
                f"{len(outside)} of the samples, first at t = {self.times.at(outside[0])}. "
                "Enlarge `bound`."
            )
