"""Reads the normal form's arrays as traced vectors: constants wherever nothing moves."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from tvopt.engine.control import Halt, halt, skip_if_within
from tvopt.engine.matrix import Matrix
from tvopt.engine.program import View
from tvopt.engine.tape import Tape
from tvopt.engine.vector import Cell, Vector, unless
from tvopt.errors import SignalError, warn
from tvopt.jit.kernel import indices
from tvopt.linalg.maps import Map
from tvopt.model.affine import Affine
from tvopt.model.model import Model
from tvopt.model.slots import Derivation, bind_operands
from tvopt.model.terms import Term
from tvopt.packing import Array

LARGEST = float(np.finfo(float).max)


class WarnOnce:
    """Gives each warning once."""

    def __init__(self) -> None:
        self.given: set[str] = set()

    def __call__(self, message: str) -> None:
        if message not in self.given:
            self.given.add(message)
            warn(message)


def ignore(message: str) -> None:
    """Stands in for `WarnOnce` where a warning would be about a trial, not the user's run."""


class Values:
    """The numbers of a model, as traced vectors and matrices.

    The slots that `moving` marks are read at each sample. The others keep their `theta`.
    """

    tuning_moves = False  # whether one program is to serve several tunings, if it can

    def __init__(
        self, model: Model, theta: Array, moving: Array | None = None, warn_once: Any = ignore
    ) -> None:
        self.model = model
        self.theta = theta
        self.warn_once = warn_once
        self.tape = Tape()
        self.moving = np.zeros(len(theta), dtype=bool) if moving is None else moving
        self._memory = View.holding(theta if self.moving.any() else theta[:1])
        self._cells: dict[tuple[int, int], Cell] = {}
        self._derivation_of = np.full(len(theta), -1, dtype=np.int32)
        for index, each in enumerate(model.slots.derivations):
            self._derivation_of[each.span] = index

    @property
    def are_read(self) -> bool:
        """Whether anything traced so far depends on a slot that moves."""
        return bool(self._cells)

    def moves(self, arrays: Iterable[Affine]) -> bool:
        return any(self.moving[each.slots].any() for each in arrays)

    def window(self, span: slice) -> View:
        """The memory of some slots."""
        return View(self._memory.memory, span.start, (span.stop - span.start,))

    def parameters(self) -> Vector:
        """θ as far as the parameters go."""
        stop = self.model.parameter_span.stop
        return Vector.of(self._cell(0, stop)) if self.moving.any() else Vector(self.theta[:stop])

    def vector(self, affine: Affine) -> Vector:
        """The offset: the array's value where the unknowns are 0."""
        affine = affine.offset
        moves = self.moving[affine.slots]
        if moves.all() and _is_window(affine):
            self._derive(affine.slots)
            return Vector.of(self._cell(int(affine.slots[0]), int(affine.slots[-1]) + 1))
        fixed = affine.values[~moves] * self.theta[affine.slots[~moves]]
        offset = np.bincount(affine.rows[~moves], fixed, affine.size)
        if not moves.any():
            return Vector(offset)
        rows, slots = affine.rows[moves], affine.slots[moves]
        self._derive(slots)
        start = int(slots.min())
        stop = int(slots.max()) + 1
        reader = Map.of(rows, slots - start, affine.values[moves], (affine.size, stop - start))
        return Vector(offset, {self._cell(start, stop): reader})

    def matrix(self, affine: Affine, width: int) -> Matrix:
        rows, columns, coefficients = affine.pattern
        return Matrix(rows, columns, self.vector(coefficients), (affine.size, width))

    def evaluate(self, affine: Affine, x: Vector) -> Vector:
        return self.matrix(affine, len(x)) @ x + self.vector(affine)

    def tail(self, term: Term) -> list[Any]:
        """The operands that end every kernel of the term's function."""
        function = term.function
        starts = [] if function.elementwise else [indices(term.starts)]
        data = [self.vector(each).stored() for each in term.data]
        work = function.work(term.sizes.max())
        return [*starts, *data, *work]

    def check_constants(self) -> None:
        """Refuses derived slots that cannot move and are not usable numbers."""
        for each in self.model.slots.derivations:
            if not self.moving[each.span.start]:
                self._check(Vector(self.theta[each.span]), each)

    def _cell(self, start: int, stop: int) -> Cell:
        if (start, stop) not in self._cells:
            finite = not self.model.may_be_infinite[start:stop].any()
            view = self.window(slice(start, stop))
            self._cells[start, stop] = Cell(view, self.tape.sample, finite)
        return self._cells[start, stop]

    def _derive(self, slots: Array) -> None:
        """Traces the derivations of these slots, unless that has been done."""
        pending = self._derivation_of[slots]
        for index in np.unique(pending[pending >= 0]):
            each = self.model.slots.derivations[index]
            if self._derivation_of[each.span.start] < 0:
                continue
            self._derivation_of[each.span] = -1
            operands = bind_operands(each.operands, lambda affine: self.vector(affine).view)
            self.tape.sample.emit(each.action, self.window(each.span), *operands)
            self._check(Vector.of(self._cell(each.span.start, each.span.stop)), each)

    def _check(self, derived: Vector, derivation: Derivation) -> None:
        limit = np.where(self.model.may_be_infinite[derivation.span], np.inf, LARGEST)
        refusal = _refuse_derived, self.model, derivation
        unless(skip_if_within, (derived, -limit, limit), *refusal)


class MovingValues(Values):
    """Values for a program that serves many samples, in which the slots in `spans` change.

    Attributes:
        inputs: The memory of each span, where a sample's numbers go.
    """

    def __init__(
        self, model: Model, theta: Array, spans: Iterable[slice], warn_once: Any = ignore
    ) -> None:
        self.spans = list(spans)
        marked = np.zeros(len(theta), dtype=bool)
        for span in self.spans:
            marked[span] = True
        super().__init__(model, theta, model.slots.downstream(marked), warn_once)
        self.inputs = [self.window(span) for span in self.spans]

    def write(self, theta: Array) -> None:
        """Makes θ the sample that the program reads next."""
        for span, view in zip(self.spans, self.inputs, strict=True):
            view.array[:] = theta[span]


def _is_window(affine: Affine) -> bool:
    """Whether the entries are consecutive slots, as they stand."""
    if not 0 < len(affine.rows) == affine.size or (affine.values != 1).any():
        return False
    return all((np.diff(each) == 1).all() for each in (affine.rows, affine.slots))


def _refuse_derived(model: Model, derivation: Derivation) -> None:
    slots = np.zeros(model.slots.count, dtype=bool)
    slots[derivation.span] = True
    names = ", ".join(field.name for field in model.parameters_behind(slots))
    halt(
        SignalError,
        f"an expression of the parameters {names} has no finite value. Keep denominators away "
        "from zero, and arguments inside the domain of their function.",
    )


def check_derived(model: Model, theta: Array, t: Any) -> None:
    """Refuses a sample in which an expression of the parameters has no finite value."""
    try:
        if model.slots.derivations:
            Values(model, model.slots.complete(theta)).check_constants()
    except Halt as stop:
        raise stop.at(t) from None
