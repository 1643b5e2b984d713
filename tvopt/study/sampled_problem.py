"""One problem with its signals sampled once, for any number of methods to run on."""

import dataclasses
import weakref
from collections.abc import Mapping
from functools import cached_property
from typing import Any

import cvxpy as cp

from tvopt.errors import MethodError, ModelError
from tvopt.limits import check_memory
from tvopt.methods.horizon import Axes, earlier_unknowns
from tvopt.methods.options import MethodOptions, options_of
from tvopt.model.model import Model
from tvopt.network.links import Links
from tvopt.network.network import Network
from tvopt.network.run_loop import NetworkRunLoop
from tvopt.packing import Array
from tvopt.problem import Problem
from tvopt.progress import progress_bar
from tvopt.results.run import Run
from tvopt.signals.times import Times
from tvopt.study.caches import Cache
from tvopt.study.digest import digest
from tvopt.study.references import SharedSnapshots, needed_rows
from tvopt.study.trial import Options
from tvopt.tracking.driver import Driver
from tvopt.tracking.drivers import driver_for
from tvopt.tracking.record import records_for
from tvopt.tracking.run_loop import RunLoop

_MODEL_DIGESTS: "weakref.WeakKeyDictionary[Model, str]" = weakref.WeakKeyDictionary()


class SampledProblem:
    """A problem or a network, with its signals' values at the given times and its reference."""

    def __init__(self, problem: Any, times: Any, options: Options) -> None:
        self._network = problem if isinstance(problem, Network) else None
        problem = problem._central if self._network else problem
        if not isinstance(problem, Problem):
            raise ModelError(
                f"Expected a tvopt.Problem or Network, not a {type(problem).__name__}. "
                "For a CVXPY problem, use tvopt.Problem.from_cvxpy(problem, signals)."
            )
        self.options = options
        self.times = Times.of(times)
        self._source = problem._source
        self._model = problem._model
        self._inputs = problem._inputs()
        records_for(self._model, options.keep)  # to refuse a bad `keep` before the long solves
        self._inputs.require_values()
        self._inputs.check_range(self.times)
        width = sum(feed.field.size for feed in self._inputs.driven)
        if options.reference:
            width += self._model.user_size + self._model.dual_size
        check_memory(len(self.times), width)
        self._samples = self._inputs.sample(self.times, self._inputs.theta)
        if self._samples.error is not None:
            raise self._samples.error
        self._snapshots: SharedSnapshots | None = None

    @cached_property
    def key(self) -> str:
        """A digest of the optimization problem at every sample, which names its reference."""
        model = self._model
        blocks = [self._samples.blocks.get(field.key) for field in model.parameters]
        solver = dict(self.options.reference_options or {})
        return digest(_model_digest(model), self._inputs.theta, blocks, len(self.times), solver)

    def content(self, method: Any, links: Links) -> str:
        """A digest of all that decides the run of this method."""
        choices = self._with_positions([method, self.options])
        if self._network:
            agents = self._network.agents
            choices += [
                self._network.edges,
                {name: _model_digest(agents[name]._model) for name in agents},
            ]
        if links.imperfections:  # only then, as saved studies have it
            choices.append(links)
        return digest(self.key, self.times.kind, self.times.seconds, choices)

    def check_links(self, links: Links) -> None:
        if links.imperfections and not self._network:
            raise MethodError(f"`{links.imperfections[0]}` is for a Network, not for a Problem.")

    def driver(self, method: Any, links: Links) -> Driver:
        self.check_links(links)
        if self._network:
            return self._network._driver(self._inputs, method, self.options.start, links)
        return driver_for(self._source, self._inputs, method, self.options.start)

    def solve_reference(self, cache: Cache, progress: bool | None) -> dict[str, bytes]:
        """Gets the reference, if one is wanted. Returns the parts that `cache` did not have."""
        every = int(self.options.reference)
        count = len(self.times)
        if not every:
            return {}
        solver = self.options.reference_options or {}
        self._snapshots = SharedSnapshots(self._source, self._model, count, solver)
        with progress_bar(len(needed_rows(count, every)), progress, "solve") as advance:
            solved = self._snapshots.fill(self._theta_at, every, self.key, cache, advance)
        self._snapshots.warn_of_failures(self.times)
        return solved

    def run(self, driver: Driver) -> Run:
        options = self.options
        loop_type: type[RunLoop] = NetworkRunLoop if self._network else RunLoop
        loop = loop_type(
            driver,
            self.times,
            reference=options.reference,
            keep=options.keep,
            samples=self._samples,
            snapshots=self._snapshots,
        )
        run = loop.run(progress=False)
        certify = options.certify
        if certify is None:
            certify = options.reference == 1 and driver.may_contract
        if certify:
            run.certificate()
        return run

    def _with_positions(self, value: Any) -> Any:
        """`value` with CVXPY's objects, whose ids vary, replaced by their places in the model."""
        if isinstance(value, cp.Expression | cp.Constraint):
            return [k for k, origin in enumerate(self._model.origins) if origin.matches(value)]
        if isinstance(value, Axes):
            return earlier_unknowns(self._model, value)
        if isinstance(value, MethodOptions):
            return type(value), self._with_positions(options_of(value))
        if isinstance(value, Options):
            return type(value), self._with_positions(vars(value))
        if isinstance(value, Mapping):
            return self._with_positions(list(value.items()))
        if isinstance(value, list | tuple):
            return [self._with_positions(each) for each in value]
        return value

    def _theta_at(self, row: int) -> Array:
        return self._inputs.theta_at(self._samples, row, self.times.at(row), self._inputs.theta)


def _model_digest(model: Model) -> str:
    if model not in _MODEL_DIGESTS:
        _MODEL_DIGESTS[model] = digest(dataclasses.replace(model, origins=(), measure_lowered=None))
    return _MODEL_DIGESTS[model]
