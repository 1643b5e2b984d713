"""Finds all that a sample may change in a driver, and keeps each member's version of its objects.

So nothing in the solver or in a method has to know of batches. Its state is found wherever it is,
unless it is marked as `fixed`, or belongs to the model.
"""

import gc
import itertools
import operator
from collections.abc import Iterable
from types import BuiltinFunctionType, FunctionType, ModuleType
from typing import Any

import numpy as np
import scipy.sparse as sp

from tvopt.batch.memory import is_state
from tvopt.engine.matrix import Matrix
from tvopt.engine.program import Instruction, Memory, Program, View
from tvopt.engine.tape import Stage
from tvopt.engine.vector import Cell, Vector
from tvopt.jit.kernel import Kernel
from tvopt.jit.record import Record
from tvopt.linalg.maps import Map
from tvopt.model.affine import Affine
from tvopt.model.terms import Term, Terms
from tvopt.packing import Array

_CODE = type, ModuleType, FunctionType, BuiltinFunctionType, Kernel
_UNCHANGING = *_CODE, Affine, Term, Terms, Map, sp.sparray, sp.spmatrix

# Once traced, these change only in the memory that they lead to.
_PARTS: dict[type, Any] = {
    Program: lambda program: program.instructions,
    Stage: lambda stage: stage.instructions,
    Instruction: lambda instruction: [instruction.action, *instruction.operands],
    Matrix: lambda matrix: [matrix.values],
    Vector: lambda vector: vector.maps,
    Cell: lambda cell: [cell.view],
    View: lambda view: [view.memory],
}


class Contents:
    """What can be reached from `root` without passing the objects whose ids are `shared`.

    Attributes:
        arrays: Those that can be written to.
        containers: Lists, sets and dicts, among them each object's attributes.
        constants: Read-only memory, as a memo for `copy.deepcopy`.
    """

    def __init__(self, root: Any, shared: Iterable[int]) -> None:
        self.arrays: list[Array] = []
        self.containers: list[Any] = []
        self.constants: dict[int, Any] = {}
        seen, pending = set(shared), [root]
        while pending:
            each = pending.pop()
            if id(each) not in seen and not isinstance(each, _UNCHANGING):
                seen.add(id(each))
                pending += self._open(each)

    def _open(self, each: Any) -> Iterable[Any]:
        array = each.array if isinstance(each, Memory | Record) else each
        if isinstance(array, np.ndarray):
            if is_state(array):
                self.arrays.append(array)
            else:
                self.constants[id(each)] = each
            return []
        if type(each) in _PARTS:
            return _PARTS[type(each)](each)
        if isinstance(each, list | set | dict):
            is_code = isinstance(each, list) and each and isinstance(each[0], Instruction)
            self.containers += [] if is_code else [each]
        elif type(each).__dictoffset__:
            return [vars(each), *gc.get_referents(each)]
        return gc.get_referents(each)


class Versions:
    """Each member's version of some containers. Between `load` and `store`, they hold that."""

    def __init__(self, containers: list[Any], count: int) -> None:
        self._containers = containers
        self._originals = [each.copy() for each in containers]
        self._views = [each.values() if isinstance(each, dict) else each for each in containers]
        self._items = list(itertools.chain.from_iterable(self._views))
        self._lengths = list(map(len, containers))
        self._owners = np.repeat(np.arange(len(containers)), self._lengths).tolist()
        self._changed: list[dict[int, Any]] = [{} for _ in range(count)]

    def load(self, member: int) -> None:
        for k, version in self._changed[member].items():
            _replace(self._containers[k], version)

    def store(self, member: int) -> None:
        changed = self._changed[member] = {}
        # Once all have their former lengths, their items line up with the original ones.
        resized = map(operator.ne, map(len, self._containers), self._lengths)
        self._put_back(itertools.compress(itertools.count(), resized), changed)
        items = itertools.chain.from_iterable(self._views)
        replaced = map(operator.is_not, items, self._items)
        self._put_back(itertools.compress(self._owners, replaced), changed)

    def _put_back(self, found: Iterable[int], changed: dict[int, Any]) -> None:
        for k in set(found):
            changed[k] = self._containers[k].copy()
            _replace(self._containers[k], self._originals[k])


def _replace(container: Any, contents: Any) -> None:
    container.clear()
    (container.extend if isinstance(container, list) else container.update)(contents)
