"""Lays the many small arrays of many small agents end to end, in the order in which they are used.

Scattered over the heap, they cost a cache miss each once a network outgrows the processor's cache.
"""

import copy
from collections.abc import Iterable
from typing import Any

import numpy as np

from tvopt.engine.program import Instruction, Memory, View

_CACHE_LINE = 64  # bytes
_LARGEST = 2**16  # bytes


def compacted(stages: list[list[Instruction]], shared: Iterable[Any]) -> list[list[Instruction]]:
    """A deep copy with its small arrays in one block. Large ones and `shared` stay in place."""
    memo = {id(each): each for each in shared}
    small = {}
    for operand in (each for stage in stages for step in stage for each in step.operands):
        owner = operand.memory if isinstance(operand, View) else operand
        array = owner.array if isinstance(owner, Memory) else owner
        if isinstance(array, np.ndarray) and id(owner) not in memo:
            memo[id(owner)] = owner
            if array.nbytes <= _LARGEST:
                small[id(owner)] = array

    lengths = [array.nbytes + -array.nbytes % _CACHE_LINE for array in small.values()]
    block = Memory(np.zeros(sum(lengths) // 8)).array.view(np.uint8)
    start = 0
    for (key, array), length in zip(small.items(), lengths, strict=True):
        moved = block[start : start + array.nbytes].view(array.dtype).reshape(array.shape)
        moved[...] = array
        start = start + length
        if isinstance(memo[key], Memory):
            memo[key] = Memory.__new__(Memory)
            memo[key].array = moved
        else:
            memo[key] = moved
    return copy.deepcopy(stages, memo)
