"""What is remembered of past models, so that a rebuilt one is the next sample of the last."""

import os
import threading
from collections import OrderedDict
from collections.abc import Hashable
from dataclasses import replace
from typing import Any, NamedTuple

from tvopt.compiler.outline import Outline
from tvopt.compiler.template import History, Template
from tvopt.errors import ModelError
from tvopt.methods.exact import Exact
from tvopt.packing import Array
from tvopt.problem import Problem
from tvopt.solve_method.model_solver import ModelSolver

MOST_STRUCTURES = 64
MOST_BYTES = 2**29
# Roughly what a compiled model takes for each of its coefficients, and for each CVXPY object.
_BYTES_PER_COEFFICIENT, _BYTES_PER_NODE = 300, 3000


class Loan(NamedTuple):
    """A solver for a template, and the values that make the template one model."""

    solver: ModelSolver
    template: Template
    values: dict[Any, Any]


class _Structure:
    """The models of one outline. Nothing is compiled for them until the second comes."""

    def __init__(self, outline: Outline, start: Array | None) -> None:
        self.history = History.of(outline)
        self.start = start
        self.size = len(outline.key) + self.history.size  # in bytes
        self.compiled: tuple[ModelSolver, Template] | None = None
        self.lock = threading.Lock()

    def lend(self, outline: Outline, method: Exact) -> Loan:
        with self.lock:
            if self.compiled and (values := self.compiled[1].values_for(outline)) is not None:
                return Loan(*self.compiled, values)
            solver, template = self._compile(outline, method)
            values = template.values_for(outline)
            assert values is not None
            return Loan(solver, template, values)

    def _compile(self, outline: Outline, method: Exact) -> tuple[ModelSolver, Template]:
        template = Template(outline, self.history)
        if self.compiled:
            self.start = self.compiled[0].point()
        self.compiled = None  # so that there are never two in memory
        if method.shift:
            numbers = _shifted(outline, method)
            method = replace(method, shift={template.nodes[k]: axis for k, axis in numbers})
        solver = ModelSolver(Problem(template.objective, template.constraints), method, self.start)
        template.seal()
        self.history, self.compiled = template.history, (solver, template)
        model = solver.model
        coefficients = model.slots.count + sum(len(term.argument.rows) for term in model.terms)
        self.size = _BYTES_PER_COEFFICIENT * coefficients + _BYTES_PER_NODE * len(outline.nodes)
        self.size += len(outline.key) + self.history.size
        return self.compiled


class Structures:
    """The outlines that came last, each with its options."""

    def __init__(self) -> None:
        self.clear()

    def clear(self) -> None:
        self._lock = threading.Lock()
        self._known: OrderedDict[Hashable, _Structure] = OrderedDict()

    def __len__(self) -> int:
        return len(self._known)

    def lend(self, outline: Outline, method: Exact) -> Loan | None:
        """A solver for this model, if one like it has been noted."""
        key = _key(outline, method)
        with self._lock:
            if (structure := self._known.get(key)) is None:
                return None
            self._known.move_to_end(key)
        size = structure.size
        try:
            loan = structure.lend(outline, method)
        except ModelError:  # it is told better of the model itself, if it holds there
            return None
        if structure.size != size:
            self._trim()
        return loan

    def note(self, outline: Outline, method: Exact, solution: Array | None) -> None:
        """Takes a model that was solved without a loan as the first of its outline."""
        structure = _Structure(outline, solution)
        if structure.size <= MOST_BYTES:
            with self._lock:
                self._known.setdefault(_key(outline, method), structure)
            self._trim()

    def _trim(self) -> None:
        """Forgets the oldest. The one in use stays whatever its size."""
        with self._lock:
            known = self._known
            excess = sum(each.size for each in known.values()) - MOST_BYTES
            while len(known) > MOST_STRUCTURES or (excess > 0 and len(known) > 1):
                excess -= known.popitem(last=False)[1].size


STRUCTURES = Structures()
if hasattr(os, "register_at_fork"):  # another thread may have held a lock
    os.register_at_fork(after_in_child=STRUCTURES.clear)


def clear_cache() -> None:
    """Frees what `solve(method="tvopt")` keeps for models that are built again."""
    STRUCTURES.clear()


def _key(outline: Outline, method: Exact) -> Hashable:
    if not method.shift:
        return outline.key, method
    return outline.key, replace(method, shift=None), _shifted(outline, method)


def _shifted(outline: Outline, method: Exact) -> tuple[tuple[int, int], ...]:
    """The option `shift`, with the numbers of its variables."""
    axes = (method.shift or {}).items()
    return tuple((outline.number_of(variable), axis) for variable, axis in axes)
