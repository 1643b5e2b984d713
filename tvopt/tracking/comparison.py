"""Compares a run with the exact solutions of the same samples."""

from collections.abc import Callable
from functools import partial

import numpy as np

from tvopt.engine.program import Instruction
from tvopt.guarantees.certifier import Certifier
from tvopt.guarantees.history import StateHistory
from tvopt.packing import Array
from tvopt.reference.snapshots import Snapshots
from tvopt.results.certificate import Certificate, Facts
from tvopt.signals.inputs import Samples
from tvopt.signals.times import Times
from tvopt.tracking.compiled_sample import CompiledSample
from tvopt.tracking.driver import Driver
from tvopt.tracking.record import Chunk
from tvopt.tracking.running_sample import RunningSample

_NOT_RUNNING = (
    "The theorems are about the six running methods. For `Exact` or a `Custom` method, see the "
    "columns `step_status` and `optimality`."
)


class Comparison:
    """The errors of a run, and what its certificate needs.

    It solves every `every`th sample, unless `snapshots` already has it.
    """

    def __init__(self, driver: Driver, snapshots: Snapshots, every: int) -> None:
        self.snapshots = snapshots
        self.every = every
        self.inputs = driver.inputs
        self.standing = driver.parameters()
        self.analysis = driver.analysis
        self.history = StateHistory(len(snapshots.status))
        self.samples: list[Samples] = []
        self.error, self.error_before, self.drift = np.full((3, len(snapshots.status)), np.nan)

    def follow(self, compiled: CompiledSample, chunk: Chunk) -> list[Instruction]:
        """What records the states that a certificate needs."""
        if not isinstance(compiled, RunningSample):
            return []
        segment = compiled.segment_from(chunk.position)
        return self.history.follow(segment, compiled.recorded, chunk.rows, chunk.cursor)

    def add(self, chunk: Chunk) -> None:
        """Compares the samples of a chunk that have been taken."""
        snapshots = self.snapshots
        samples = chunk.samples.rows(0, chunk.taken)
        first = chunk.rows.start
        self.samples.append(samples)
        for row in range(-first % self.every, samples.length, self.every):
            k = first + row
            if snapshots.status[k] is None:
                snapshots.solve(self._theta(samples, row), k)
            exact = snapshots.x[k]
            self.error[k] = np.linalg.norm(chunk.x[row] - exact)
            self.error_before[k] = np.linalg.norm(chunk.held[row] - exact)
            if k and snapshots.status[k - 1] is not None:
                self.drift[k] = np.linalg.norm(exact - snapshots.x[k - 1])
            elif k:
                former = self._theta(samples if row else self.samples[-2], row - 1)
                self.drift[k] = np.linalg.norm(exact - snapshots.minimizer(former))

    def columns(self, objective: Array | None, count: int) -> dict[str, Array]:
        snapshots = self.snapshots
        found = {"error": self.error, "error_before": self.error_before, "drift": self.drift}
        if objective is not None:
            found["gap"] = snapshots.model.sign * (objective - snapshots.objective[:count])
        found["status"] = snapshots.status
        return {name: column[:count] for name, column in found.items()}

    def certifier(self, times: Times) -> Callable[[], Certificate]:
        if self.analysis is None:
            return partial(Certificate, Facts(None, _NOT_RUNNING), times, {})
        return Certifier(
            self.analysis,
            self.inputs,
            self.standing,
            self.samples,
            self.history,
            times,
            self.snapshots.x,
            self.error,
        )

    def _theta(self, samples: Samples, row: int) -> Array:
        return self.inputs.theta_at(samples, row, None, self.standing)
