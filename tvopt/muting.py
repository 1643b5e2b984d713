"""Keeps a dependency's warnings from the user, in the present thread alone.

`warnings.catch_warnings` swaps the filters of the whole process, so two threads that use it can
leave every warning muted for good.
"""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_is_muted = ContextVar("is_muted", default=False)


class _WhileMuted(type):
    def __subclasscheck__(cls, subclass: type) -> bool:
        return _is_muted.get()


class MutedByTvopt(Warning, metaclass=_WhileMuted):
    """As a filter's category, it matches every warning inside `muted`, and none outside."""


@contextmanager
def muted() -> Iterator[None]:
    if not warnings.filters or warnings.filters[0][2] is not MutedByTvopt:
        warnings.simplefilter("ignore", MutedByTvopt)
    token = _is_muted.set(True)
    try:
        yield
    finally:
        _is_muted.reset(token)
