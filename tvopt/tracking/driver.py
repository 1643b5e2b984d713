"""Takes a tracker's samples: compiles for them, runs the program, and undoes what fails."""

import copy
import sys
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from typing import Any

import cvxpy as cp
import numpy as np

from tvopt.compiler.keys import is_foreign
from tvopt.compiler.origins import is_same
from tvopt.compiler.source import Source
from tvopt.compiler.trees import walk
from tvopt.engine.control import Halt
from tvopt.errors import ModelError, SignalError
from tvopt.explain.explanation import Explanation
from tvopt.guarantees.analysis import Analysis
from tvopt.guarantees.duality import SolutionBall
from tvopt.guarantees.duality_bound import DualityBound
from tvopt.limits import compiling_in_memory
from tvopt.methods.horizon import earlier_unknowns
from tvopt.methods.options import MethodOptions, settings_of
from tvopt.model.model import Model
from tvopt.model.values import Values
from tvopt.packing import Array, Field
from tvopt.results.lookup import find_constraint, find_variable
from tvopt.signals.feed import Feed
from tvopt.signals.inputs import Inputs, Samples
from tvopt.signals.times import Times, seconds
from tvopt.status import NO_SOLUTION, STATUSES
from tvopt.tracking.compiled_sample import OUT_OF_LIMITS, CompiledSample
from tvopt.tracking.input_writer import InputWriter, pack_given
from tvopt.tracking.start import read_start


class Driver(ABC):
    """Holds a tracker's compiled sample, and takes samples with it.

    Each kind of method has a subclass. Steps and scales depend on the first sample, so nothing is
    compiled until that arrives.

    Attributes:
        taken: The number of samples so far.
        revision: Counts the changes to the compiled sample, after which a loop is linked again.
        is_sampling: Whether signals are being called ahead of the steps, as in `run`.
    """

    def __init__(
        self, source: Source, model: Model, inputs: Inputs, method: MethodOptions, start: Any
    ) -> None:
        self.source = source
        self.model = model
        self.inputs = inputs
        self.method = method
        self.settings = settings_of(method)
        if method.shift:
            earlier_unknowns(model, method.shift)  # to refuse it early
        self.seconds_per_sample = 1e-3
        self.is_sampling = False
        self.revision = 0
        self.compiled: CompiledSample | None = None
        self._writer: InputWriter | None = None
        self._first_feeds = inputs.driven
        self._duality_bound = DualityBound(model, (feed.field for feed in inputs.driven))
        self.restart(start)

    # Taking samples.

    def step(self, t: Any, values: Mapping[Any, Any] | None) -> None:
        """Takes one sample, or else leaves everything as it was."""
        now = t if type(t) is float and t - t == 0.0 else seconds(t)
        former, writer = self.compiled, self._writer
        try:
            if writer is None or writer.compiled is not former or not writer.write(t, values):
                writer = self._write_whole(t, values)
            if writer.clock is not None:
                writer.clock[0] = now
            writer.program.run()
        except Halt as halt:
            error = self.explain_halt(halt, t)
            self.abandon_sample(former)
            raise error from halt.__cause__
        except BaseException:
            # Ctrl-C is served when the program returns, which may be after its commit.
            if writer is None or writer.program.runs == writer.runs:
                self.abandon_sample(former)
            else:
                writer.runs += 1
                self.taken += 1
            raise
        writer.runs += 1
        self.taken += 1
        request = writer.review_request
        if self.taken >= self.review_due or (request is not None and request[0]):
            self.review()

    def restart(self, start: Any) -> None:
        """Forgets the state, so that the next sample is a first one. Parameters keep values."""
        solves_first = isinstance(start, str) and start == "solve"
        self.x, self.duals = read_start(self.model, None if solves_first else start)
        self.solves_first = solves_first
        if self.compiled is not None:
            self.inputs = self.inputs.standing_at(self.compiled.parameters())
            self._first_feeds = self.compiled.feeds
        self.compiled = None
        self.taken = 0
        self.review_due = sys.maxsize  # the number of samples taken at which `review` is called

    def require_values(self, given: Any = ()) -> None:
        if self.compiled is None:
            self.inputs.require_values(given)

    def sample(self, times: Times, given: Mapping[Feed, Array] | None = None) -> Samples:
        """Calls the signals of the parameters that are not `given`."""
        standing = self.inputs.theta
        if self.inputs.callbacks:
            standing = self.parameters().copy()
            for feed, flat in (given or {}).items():
                standing[feed.field.span] = flat
        self.is_sampling = given is None
        try:
            return self.inputs.sample(times, standing, [feed.field.key for feed in given or ()])
        finally:
            self.is_sampling = False

    def start_from(self, samples: Samples, t: Any) -> None:
        """Compiles for the first of the samples."""
        self.prepare(self.inputs.theta_at(samples, 0, t, self.inputs.theta), [], t)

    def count_rows(self, samples: Samples, rows: range) -> None:
        """Takes note of the rows that a loop over the compiled sample has committed."""
        self.taken += len(rows)
        if rows:
            self.started.accept_row(samples.blocks, rows[-1])

    def explain_halt(self, halt: Halt, t: Any) -> Exception:
        """The user's error for a program that stopped, while its inputs are still in place."""
        if self.compiled is not None and halt.message == OUT_OF_LIMITS:
            try:
                self.compiled.check_inputs(t)
            except SignalError as precise:
                return precise
        return halt.at(t)

    def abandon_sample(self, former: CompiledSample | None) -> None:
        """Undoes a failed sample: goes back to the `former` compiled sample, and to its inputs."""
        self.compiled = former if self.taken else None
        if self.compiled is not None:
            self.compiled.undo_inputs()

    # Reviews, between samples.

    def review(self) -> None:  # noqa: B027
        """Looks at the tracker between two samples, and moves `review_due` on."""

    @property
    def is_review_due(self) -> bool:
        return self.taken >= self.review_due or self.started.asks_for_review

    @property
    def samples_before_review(self) -> int:
        return max(1, self.review_due - self.taken)

    def expect_reference(self, every: int) -> None:  # noqa: B027
        """Mutes the warnings that a reference at `every` so many samples makes needless."""

    # What the last sample left.

    @property
    def has_started(self) -> bool:
        return self.compiled is not None

    @property
    def started(self) -> CompiledSample:
        assert self.compiled is not None
        return self.compiled

    def parameters(self) -> Array:
        """θ as of the last sample, or of the making of the tracker."""
        return self.inputs.theta if self.compiled is None else self.compiled.parameters()

    def held(self, name: str) -> Array:
        """The present "x" or "duals", not copied."""
        return getattr(self, name) if self.compiled is None else self.compiled.held[name].array

    def column(self, name: str) -> float | None:
        """What the last sample would have in this column of a run."""
        view = None if self.compiled is None else self.compiled.columns.get(name)
        return None if view is None else float(view.array[0])

    def status(self) -> str | None:
        code = self.column("step_status")
        return None if code is None else STATUSES[int(code)]

    def optimality(self) -> float | None:
        return self.column("optimality")

    def measure(self) -> tuple[float, float]:
        """The objective and the violation of the decision, at the last sample."""
        return self.started.measure()

    def forecast(self, t: float | None) -> Array:
        return self.started.forecast(t)

    def error_bound(self) -> float:
        """A bound on ‖x − x*‖ at the last sample, by contraction or else by duality, or NaN."""
        if (compiled := self.compiled) is None:
            return np.nan
        bound = compiled.error_bound()
        if not np.isnan(bound) or compiled.has_lost_bound or self.status() in NO_SOLUTION:
            return bound
        return self.solution_ball(compiled.parameters()).farthest_from(compiled.x.array)

    def solution_ball(self, theta: Array) -> SolutionBall:
        """A ball that is proven to hold the minimizer of the sample θ."""
        return self._duality_bound.ball(theta)

    @abstractmethod
    def explainer(self) -> Callable[[], Explanation]:
        """The explanation as of now, worked out when it is asked for."""

    # What a certificate needs.

    @property
    def analysis(self) -> Analysis | None:
        """What theory knows of the method, if it is a running one."""
        return None

    @property
    def state_size(self) -> int:
        """The length of the state, which a certificate needs of each sample."""
        return 0

    @property
    def may_contract(self) -> bool:
        return False

    # Copies.

    def copy(self, also_shared: Mapping[int, Any] | None = None) -> "Driver":
        """A copy that shares the user's objects and the compiled model."""
        return copy.deepcopy(self, {**self.shared(), **(also_shared or {})})

    def shared(self) -> dict[int, Any]:
        """What a copy shares with this driver, as a memo for `copy.deepcopy`."""
        parts = [self.source, self.model, self.inputs, self.method, *self.inputs.feeds.values()]
        parts += [self.model.measure_lowered, *self.model.slots.derivations]
        return {
            id(each): each
            for each in (*parts, *walk([self.source.objective, *self.source.constraints]))
        }

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_writer": None}  # it holds bare views of this driver's memory

    # Compiling.

    @abstractmethod
    def _compile(self, values: Values, feeds: list[Feed]) -> CompiledSample:
        """Compiles for the first sample, or else to go on from the present state with more feeds.

        Until that sample succeeds, a parameter without a signal still has its former value.
        """

    def begin_at(self, values: Values) -> None:
        """Makes this the first sample, in place of the one that `prepare` has compiled for."""
        raise NotImplementedError

    @compiling_in_memory()
    def prepare(self, theta: Array, given: list[Feed], t: Any) -> None:
        """Compiles for the sample θ, in which the `given` parameters may move too."""
        theta = self.model.slots.complete(theta)
        old = self.compiled
        feeds = self._first_feeds if old is None else old.feeds
        feeds = feeds + [feed for feed in given if feed not in feeds]
        values = Values(self.model, theta)
        try:
            values.check_constants()
            self._replace(self._compile(values, feeds))
        except Halt as halt:
            raise self.explain_halt(halt, t) from None

    def _replace(self, compiled: CompiledSample) -> None:
        if self.compiled is not None:
            compiled.inherit(self.compiled)
        self.compiled = compiled
        self.revision += 1

    def _write_whole(self, t: Any, values: Mapping[Any, Any] | None) -> InputWriter:
        """Writes any sample's inputs: it checks every parameter, and compiles if that is needed."""
        given = pack_given(self.inputs, values, t)
        self.require_values([feed.field.key for feed in given])
        samples = self.sample(Times.one(t), given)
        if samples.error is not None:
            raise samples.error
        theta = self.inputs.theta_at(samples, 0, t, self.parameters())
        for feed, flat in given.items():
            theta[feed.field.span] = flat
        if self.compiled is None or any(feed not in self.compiled.feeds for feed in given):
            self.prepare(theta, list(given), t)
        if self._writer is None or self._writer.compiled is not self.compiled:
            self._writer = self._new_writer()
        self._writer.write_whole(t, theta)
        return self._writer

    def _new_writer(self) -> InputWriter:
        return InputWriter(self.inputs, self.started)


def leaf_field(driver: Driver, leaf: Any) -> Field:
    if not isinstance(leaf, cp.Parameter):
        return find_variable(leaf, driver.model.variables, (), by_name=False)
    feed = driver.inputs.feed_of(leaf)
    needs_sample = feed.signal is not None or feed.field.key in driver.inputs.unset
    if needs_sample and not driver.has_started:
        raise ModelError(f"The parameter {leaf.name()} has no value before the first sample.")
    return feed.field


def constraint_field(driver: Driver, constraint: Any) -> Field:
    """The constraint's field. For a model from another process, an equal constraint will do."""
    fields = driver.model.constraints
    try:
        return find_constraint(constraint, fields)
    except ModelError:
        pairs = zip(driver.source.constraints, fields, strict=True)
        twins = {f for own, f in pairs if is_foreign(f.key) and is_same(constraint, own)}
        if len(twins) != 1:
            raise
        return twins.pop()
