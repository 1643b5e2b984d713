"""Tells CVXPY's leaves and constraints apart, also after they were pickled to another process.

CVXPY's own ids count the objects that one process has made, so elsewhere they name others. An
object is therefore stamped with a key, which its pickles keep.
"""

import itertools
import os
import re
import threading
import uuid
from typing import Any

import cvxpy as cp

STAMP = "_tvopt_stamp"  # the attribute, which holds the id and the key
FOREIGN_REMEDY = (
    "It comes from another process, so pass the name, or an object with the same name= and shape."
)

_DEFAULT_NAME = re.compile(rf"({cp.settings.VAR_PREFIX}|{cp.settings.PARAM_PREFIX})\d+")
_KEYS_PER_PROCESS = 2**48


class _KeyCounter:
    def __init__(self) -> None:
        self.renew()

    def renew(self) -> None:
        self.process = uuid.uuid4().int >> 64
        self.keys = itertools.count(self.process * _KEYS_PER_PROCESS)
        self.lock = threading.Lock()


_COUNTER = _KeyCounter()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_COUNTER.renew)


def key_of(node: Any) -> int:
    """The key of a leaf or a constraint, which it is given at the first call."""
    if not _is_stamped(node):
        with _COUNTER.lock:
            if not _is_stamped(node):
                setattr(node, STAMP, (node.id, next(_COUNTER.keys)))
    return getattr(node, STAMP)[1]


def is_foreign(key: int) -> bool:
    """Whether it comes from another process, so that its object may have been written again."""
    return key // _KEYS_PER_PROCESS != _COUNTER.process


def is_namesake(leaf: Any, name: str, shape: tuple[int, ...]) -> bool:
    """Whether a leaf has this name and shape. CVXPY's default names agree only by chance."""
    return leaf.name() == name and leaf.shape == shape and not _DEFAULT_NAME.fullmatch(name)


def stands_for(leaf: Any, own: Any) -> bool:
    """Whether a leaf is a model's `own`, or was written again for a model from another process."""
    key = key_of(own)
    return key_of(leaf) == key or (is_foreign(key) and is_namesake(leaf, own.name(), own.shape))


def _is_stamped(node: Any) -> bool:
    """A deep copy inherits the stamp, but has another id and is another object."""
    stamp = getattr(node, STAMP, None)
    return stamp is not None and stamp[0] == node.id
