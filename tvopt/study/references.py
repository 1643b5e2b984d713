"""One reference for many runs. It is solved in parts, so that cases share the work of it."""

import io
import time
from collections.abc import Callable

import numpy as np

from tvopt.packing import Array
from tvopt.reference.snapshots import Snapshots
from tvopt.study.caches import Cache
from tvopt.study.digest import digest

_FEWEST_ROWS, _MOST_PARTS = 25, 64
_CLAIM_SECONDS = 60.0  # after which a process that claimed a part is taken to have died
_ABANDONED = b""
_ARRAYS = ("x", "duals", "objective")


class SharedSnapshots(Snapshots):
    """Reference solutions that are found ahead of the runs, which then solve nothing."""

    def fill(
        self,
        theta_at: Callable[[int], Array],
        every: int,
        key: str,
        cache: Cache,
        advance: Callable[[int], object],
    ) -> dict[str, bytes]:
        """Takes from `cache` what it has under `key`, and returns the parts that were solved here.

        `theta_at` gives the parameters of a row, and `advance` is told of each row solved.
        """
        self._theta_at = theta_at
        self._advance = advance
        wanted = needed_rows(len(self.status), every)
        count = min(_MOST_PARTS, -(-len(wanted) // _FEWEST_ROWS))
        parts = {digest(key, rows): rows for rows in np.array_split(wanted, count)}

        solved = {}
        awaited = []
        for name, rows in parts.items():
            if cache.get(name) is None and cache.add(f"{name}.claim", b""):
                try:
                    solved[name] = self._solve_part(rows)
                finally:
                    cache.add(name, solved.get(name, _ABANDONED))
            else:
                awaited.append(name)
        deadline = time.monotonic() + _CLAIM_SECONDS
        for name in awaited:
            while (content := cache.get(name)) is None and time.monotonic() < deadline:
                time.sleep(0.05)
            if content:
                self._take_part(parts[name], content)
            else:
                solved[name] = self._solve_part(parts[name])
        self._keep_for_drift(wanted[wanted % every != 0])
        self.seconds *= np.mean(wanted % every == 0)
        return solved

    def minimizer(self, theta: Array) -> Array:
        found = self._drift_solutions.get(digest(theta))
        return super().minimizer(theta) if found is None else found

    def _solve_part(self, rows: Array) -> bytes:
        before = self.seconds
        stream = io.BytesIO()
        for row in rows:
            self.solve(self._theta_at(row), row)
            self._advance(1)
        arrays = {name: getattr(self, name)[rows] for name in _ARRAYS}
        status = self.status[rows].astype(str)
        np.savez(stream, status=status, seconds=self.seconds - before, **arrays)
        return stream.getvalue()

    def _take_part(self, rows: Array, content: bytes) -> None:
        with np.load(io.BytesIO(content), allow_pickle=False) as part:
            for name in _ARRAYS:
                getattr(self, name)[rows] = part[name]
            self.status[rows] = part["status"].tolist()
            self.seconds += float(part["seconds"])

    def _keep_for_drift(self, rows: Array) -> None:
        """Takes out of the reference the rows that were solved only to measure the drift."""
        self._drift_solutions = {digest(self._theta_at(row)): self.x[row].copy() for row in rows}
        self.status[rows] = None
        for name in _ARRAYS:
            getattr(self, name)[rows] = np.nan


def needed_rows(count: int, every: int) -> Array:
    """Every `every`th row, and the one before it for the drift."""
    rows = np.arange(0, count, every)
    return np.union1d(rows, rows[1:] - 1)
