"""What a tracker does around its compiled samples, whatever its method."""

import copy
import reprlib
import sys
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from typing import Any

import cvxpy as cp
import numpy as np

from tvopt.certify.encloser import Encloser
from tvopt.compiler.source import Source
from tvopt.compiler.trees import walk
from tvopt.engine.control import Halt
from tvopt.errors import MethodError, ModelError, SignalError
from tvopt.methods.horizon import earlier_unknowns
from tvopt.methods.options import MethodOptions, settings_of
from tvopt.model.model import Model
from tvopt.model.values import Values
from tvopt.packing import Array
from tvopt.results.lookup import find_constraint, find_variable
from tvopt.signals.entries import NotNumeric, to_numbers
from tvopt.signals.times import Times
from tvopt.signals.values import Feed
from tvopt.status import NO_SOLUTION, STATUSES
from tvopt.tracking.explanation import Explanation
from tvopt.tracking.inputs import Inputs, Samples
from tvopt.tracking.stepper import OUT_OF_LIMITS, Stepper


class Driver(ABC):
    """Steps and scales depend on the first sample, so the stepper is made when that arrives."""

    def __init__(
        self, source: Source, model: Model, inputs: Inputs, method: MethodOptions, start: Any
    ) -> None:
        self.source, self.model, self.inputs = source, model, inputs
        self.method = method
        self.settings = settings_of(method)
        if method.shift:
            earlier_unknowns(model, method.shift)  # to refuse it early
        self.seconds_per_sample = 1e-3
        self.is_sampling = False
        self.stepper: Stepper | None = None
        self._first_feeds = inputs.driven
        self.encloser = Encloser(model, (feed.field for feed in inputs.driven))
        self.restart(start)

    def restart(self, start: Any) -> None:
        """Forgets the state, so that the next sample is a first one. Parameters keep values."""
        solves_first = isinstance(start, str) and start == "solve"
        self.x, self.duals = _read_start(self.model, None if solves_first else start)
        self.solves_first = solves_first
        if self.stepper is not None:
            self.inputs = self.inputs.standing_at(self.stepper.parameters())
            self._first_feeds = self.stepper.feeds
        self.stepper = None
        self.taken = 0
        self.review_due = sys.maxsize  # the number of samples taken at which `review` is called

    @abstractmethod
    def explainer(self) -> Callable[[], Explanation]:
        """The explanation as of now, worked out when it is asked for."""

    @abstractmethod
    def _new_stepper(self, values: Values, feeds: list[Feed]) -> Stepper:
        """For the first sample, or else to go on from the present stepper with more feeds.

        Until that sample succeeds, a parameter without a signal still has its former value.
        """

    def review(self) -> None:  # noqa: B027
        """Looks at the tracker between two samples, and moves `review_due` on."""

    def expect_reference(self, every: int) -> None:  # noqa: B027
        """Leaves to a reference at `every` so many samples what it shows anyway. 0 is none."""

    @property
    def state_size(self) -> int:
        """Of the state that a certificate needs of each sample."""
        return 0

    @property
    def may_contract(self) -> bool:
        return False

    @property
    def started(self) -> Stepper:
        assert self.stepper is not None
        return self.stepper

    @property
    def is_review_due(self) -> bool:
        request = self.started.review_request
        return self.taken >= self.review_due or (request is not None and bool(request.array[0]))

    @property
    def samples_before_review(self) -> int:
        return max(1, self.review_due - self.taken)

    def copy(self) -> "Driver":
        """A copy that shares the user's objects and the compiled model."""
        return copy.deepcopy(self, self.shared())

    def shared(self) -> dict[int, Any]:
        parts = [self.source, self.model, self.inputs, self.method, *self.inputs.feeds.values()]
        parts += [self.model.measure_lowered, *self.model.slots.derivations]
        return {
            id(each): each
            for each in (*parts, *walk([self.source.objective, *self.source.constraints]))
        }

    def standing(self) -> Array:
        """θ as of the last sample, or of the making of the tracker."""
        return self.inputs.theta if self.stepper is None else self.stepper.parameters()

    def require_values(self, given: Any = ()) -> None:
        if self.stepper is None:
            self.inputs.require_values(given)

    def sample(self, times: Times, given: Mapping[Feed, Array] | None = None) -> Samples:
        standing = self.inputs.theta
        if self.inputs.callbacks:
            standing = self.standing().copy()
            for feed, flat in (given or {}).items():
                standing[feed.field.span] = flat
        self.is_sampling = given is None
        try:
            return self.inputs.sample(times, standing, [feed.field.key for feed in given or ()])
        finally:
            self.is_sampling = False

    def start_from(self, samples: Samples, t: Any) -> None:
        self.prepare(self.inputs.theta_at(samples, 0, t, self.inputs.theta), [], t)

    def prepare(self, theta: Array, given: list[Feed], t: Any) -> None:
        """Makes a stepper for the sample θ, in which the `given` parameters may move too."""
        theta, old = self.model.slots.complete(theta), self.stepper
        feeds = self._first_feeds if old is None else old.feeds
        feeds = feeds + [feed for feed in given if feed not in feeds]
        values = Values(self.model, theta)
        try:
            values.check_constants()
            self._replace(self._new_stepper(values, feeds))
        except Halt as halt:
            raise self.explain_halt(halt, t) from None

    def explain_halt(self, halt: Halt, t: Any) -> Exception:
        """The user's error for a program that stopped, while its inputs are still in place."""
        error = halt.kind(f"At t = {t}, {halt.message}")
        if self.stepper is not None:
            try:
                if halt.message == OUT_OF_LIMITS:
                    for feed, view in zip(self.stepper.feeds, self.stepper.inputs, strict=True):
                        feed.check(view.array, t)
            except SignalError as precise:
                error = precise
        return error

    def abandon_sample(self, former: Stepper | None) -> None:
        """Goes back to the stepper that there was before the sample, and to its inputs."""
        self.stepper = former if self.taken else None
        if self.stepper is not None:
            self.stepper.undo_inputs()

    def status(self) -> str | None:
        code = self.column("step_status")
        return None if code is None else STATUSES[int(code)]

    def optimality(self) -> float | None:
        return self.column("optimality")

    def error_bound(self) -> float:
        """Of the last sample; NaN where there is none."""
        stepper = self.started
        bound = stepper.error_bound()
        if not np.isnan(bound) or stepper.has_lost_bound or self.status() in NO_SOLUTION:
            return bound
        return self.encloser.ball(stepper.parameters()).farthest_from(stepper.x.array)

    def column(self, name: str) -> float | None:
        """What the last sample would have in this column of a run."""
        view = None if self.stepper is None else self.stepper.columns.get(name)
        return None if view is None else float(view.array[0])

    def _replace(self, stepper: Stepper) -> None:
        if self.stepper is not None:
            stepper.inherit(self.stepper)
        self.stepper = stepper


def _read_start(model: Model, start: Any) -> tuple[Array, Array]:
    x, duals = np.zeros(model.user_size), np.zeros(model.dual_size)
    if start is not None and not isinstance(start, Mapping):
        raise MethodError(f'`start` must be None, "solve" or {{variable: value}}, not {start!r}.')
    for key, value in (start or {}).items():
        if isinstance(key, cp.Constraint):
            field, target = find_constraint(key, model.constraints), duals
        else:
            field, target = find_variable(key, model.variables, (), by_name=False), x
        packing = field.parts[0]
        try:
            array = to_numbers(value)
            fits = array.shape == packing.shape or array.size == 1
            fits = (
                fits
                and bool(np.isfinite(array).all())
                and (packing.is_complex or np.isrealobj(array))
            )
        except NotNumeric:
            fits = False
        if not fits or len(field.parts) > 1:
            raise ModelError(
                f"The start of {field.name} must be finite numbers of shape {packing.shape}, "
                f"not {reprlib.repr(value)}."
            )
        target[field.span] = packing.pack(
            np.full(packing.shape, array.item() if array.size == 1 else array)
        )
    return x, duals
