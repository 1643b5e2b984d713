"""Makes the certificate of a run, or finds the reason that there is none."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from tvopt.engine.control import Halt
from tvopt.guarantees import theorems
from tvopt.guarantees.analysis import Analysis
from tvopt.guarantees.description import why_not_contracting
from tvopt.guarantees.fixed_points import Probe, Reading
from tvopt.guarantees.history import Trail
from tvopt.guarantees.rates import SLOWEST
from tvopt.guarantees.theorems import Averaged, Claim
from tvopt.methods.bounds import Ball, Box
from tvopt.packing import Array
from tvopt.progress import progress_bar
from tvopt.results.certificate import Certificate, Facts
from tvopt.signals.inputs import Inputs, Samples
from tvopt.signals.times import Times

_EXCLUDED = 1e-6  # of the fixed point's size: more than an exact solve can be off


class _Void(Exception):
    """No theorem applies, for this reason."""


@dataclass(frozen=True, eq=False)
class Certifier:
    """`exact` and `error` are the reference's decisions and the run's distances to them."""

    analysis: Analysis
    inputs: Inputs
    standing: Array
    history: list[Samples]
    trail: Trail
    times: Times
    exact: Array
    error: Array

    def __call__(self) -> Certificate:
        try:
            return self._certify(self._read())
        except _Void as void:
            return Certificate(Facts(None, str(void)), self.times, {})

    def _read(self) -> dict[range, Reading]:
        count, thetas = len(self.times), self._thetas()
        if not self.analysis.is_averaged:
            raise _Void("The theorems need an averaged operator, and this one is not analysed.")
        if count < 2:
            raise _Void("The drift needs at least two samples.")
        stretches = [each for each in self.trail.stretches if each.first < count]
        stops = [each.first for each in stretches[1:]] + [count]
        found = {}
        with progress_bar(count, None, "sample") as advance:
            for stretch, stop in zip(stretches, stops, strict=True):
                rows, readings, k = range(stretch.first, stop), [], stretch.first
                try:
                    probe = Probe(self.analysis, stretch)
                    for k in rows:
                        seen = {name: table[k] for name, table in self.trail.tables.items()}
                        readings.append(probe.read(next(thetas), seen, self.exact[k]))
                        advance(1)
                except Halt as halt:
                    when = self.times.at(k)
                    raise _Void(f"No fixed point was found at t = {when}: {halt.message}") from None
                found[rows] = Reading(*np.array(readings).T)
        return found

    def _thetas(self) -> Iterator[Array]:
        for samples in self.history:
            for row in range(samples.length):
                yield self.inputs.theta_at(samples, row, None, self.standing)

    def _certify(self, stretches: dict[range, Reading]) -> Certificate:
        splitting = self.analysis.splitting
        whole = Reading(*np.hstack(list(stretches.values())))
        self._check_bound(whole)
        contracts = bool((whole.rate < SLOWEST).all())
        claims = {rows: self._claims(each, rows, contracts) for rows, each in stretches.items()}
        longest = max(reversed(stretches), key=len)
        names = [name for name in claims[longest] if all(name in c for c in claims.values())]
        joined = {
            name: (
                np.concatenate([each[name].measured for each in claims.values()]),
                np.concatenate([each[name].bound for each in claims.values()]),
                claims[longest][name].floor,
            )
            for name in names
        }

        readings = stretches[longest]
        drifts = theorems.contraction_drift(readings) if contracts else readings.drift
        with np.errstate(divide="ignore", invalid="ignore"):
            periods = np.abs(np.diff(self.times[longest.start : longest.stop].seconds))
            speeds = (drifts[1:] / periods)[periods > 0]
        facts = Facts(
            kind="contraction" if contracts else "averaged",
            reason="Every step is a contraction."
            if contracts
            else why_not_contracting(self.analysis),
            state=splitting.state_name,
            rate=float((readings.rate**readings.steps).max()) if contracts else None,
            drift=float(drifts.max()),
            alpha=float(self._alpha(readings, longest).max()),
            accuracy=float(whole.defect.max()),
            step_rate=float(readings.rate.max()) if contracts else 1.0,
            gain=float(readings.gain.max()) if "error" in joined else 0.0,
            steps=int(readings.steps.min()),
            speed=float(speeds.max()) if len(speeds) else None,
            restarts=len(stretches) - 1,
            rescaled=any(np.ptp(each.tuning.metric) > 0 for each in self.trail.stretches),
            predicts=bool(splitting.method.predict or splitting.method.shift),
        )
        return Certificate(facts, self.times, joined)

    def _claims(self, readings: Reading, rows: range, contracts: bool) -> dict[str, Claim]:
        claims = {}
        if contracts:
            claims["tracking"] = theorems.tracking(readings)
            if np.isfinite(readings.gain).all():
                error = self.error[rows.start : rows.stop]
                claims["error"] = theorems.decision(readings, claims["tracking"], error)
        averaged = Averaged(readings, self._alpha(readings, rows))
        claims |= {"mean_residual": averaged.mean_residual(), "practical": averaged.practical()}
        if self.analysis.descends and np.isfinite(readings.gap_before[1:]).all():
            claims["objective"] = averaged.objective()
        return claims

    def _alpha(self, readings: Reading, rows: range) -> Array:
        tuning = [each.tuning for each in self.trail.stretches if each.first <= rows.start][-1]
        return self.analysis.alpha(readings.stride, tuning.relaxation)

    def _check_bound(self, readings: Reading) -> None:
        state = self.analysis.splitting.state_name
        outside = np.flatnonzero(readings.excluded > _EXCLUDED)
        if isinstance(self.analysis.method.bound, Ball | Box) and len(outside):
            raise _Void(
                f"The bounding set excludes the fixed point {state}* at "
                f"{len(outside)} of the samples, first at t = {self.times.at(outside[0])}. "
                "Enlarge `bound`."
            )
