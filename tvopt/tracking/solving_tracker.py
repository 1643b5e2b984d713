"""The tracker behind `model.solve(method="tvopt")`."""

import time
from collections.abc import Mapping
from typing import Any

from tvopt.muting import muted
from tvopt.status import NO_SOLUTION
from tvopt.tracking.driver import Driver
from tvopt.tracking.tracker import Tracker


class SolvingTracker(Tracker):
    """Is given the parameters' `.value`s, and answers in CVXPY's objects, as a solver does."""

    def __init__(self, driver: Driver) -> None:
        super().__init__(driver)
        self._assignments.stop()

    def solve(self, values: Mapping[Any, Any], began: float) -> str | None:
        """Takes one sample, and returns its status. The solve time counts from `began`."""
        driver = self._driver
        unpacker = self._unpacker
        with muted():  # CVXPY tells of an infeasible sample by its status alone
            self.step(driver.taken, values)
        status = self.status
        if status in NO_SOLUTION:
            unpacker.erase_point()
        else:
            unpacker.write_point(driver.held("x"), driver.held("duals"))
            unpacker.project()
        unpacker.write_outcome(status, driver.measure()[0], time.perf_counter() - began)
        return status
