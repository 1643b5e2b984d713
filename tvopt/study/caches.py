"""The caches through which the cases of a study share reference solutions."""

import os
import uuid
from contextlib import suppress
from pathlib import Path
from typing import Any, Protocol


class Cache(Protocol):
    """A store of bytes by name, in which the first to write a name wins."""

    def add(self, name: str, content: bytes) -> bool:
        """Stores `content` unless the name is taken. Of several callers, exactly one gets True."""

    def get(self, name: str) -> bytes | None: ...


class MemoryCache:
    """A cache for one process."""

    def __init__(self) -> None:
        self._contents: dict[str, bytes] = {}

    def add(self, name: str, content: bytes) -> bool:
        is_new = name not in self._contents
        self._contents.setdefault(name, content)
        return is_new

    def get(self, name: str) -> bytes | None:
        return self._contents.get(name)


class FolderCache:
    """A cache for the processes of one machine."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder

    def add(self, name: str, content: bytes) -> bool:
        try:
            (self._folder / name).mkdir()
        except FileExistsError:
            return False
        (self._folder / name / "draft").write_bytes(content)
        os.replace(self._folder / name / "draft", self._folder / name / "content")
        return True

    def get(self, name: str) -> bytes | None:
        try:
            return (self._folder / name / "content").read_bytes()
        except FileNotFoundError:
            return None


class DaskCache:
    """A cache for a cluster's workers. It lies in the scheduler's memory, so they need no disk."""

    def __init__(self, client: Any, key: str | None = None) -> None:
        self._client = client
        self._key = key or uuid.uuid4().hex

    def __reduce__(self) -> tuple[Any, ...]:
        return DaskCache, (None, self._key)

    def __enter__(self) -> "DaskCache":
        self._ask("open")
        return self

    def __exit__(self, *_: object) -> None:
        with suppress(Exception):  # the cluster is gone, and the cache with it
            self._ask("close")

    def add(self, name: str, content: bytes) -> bool:
        return self._ask("add", name, content)

    def get(self, name: str) -> bytes | None:
        return self._ask("get", name)

    def _ask(self, action: str, *arguments: Any) -> Any:
        from distributed import get_client

        return (self._client or get_client()).run_on_scheduler(
            _serve, self._key, action, *arguments
        )


_ON_SCHEDULER: dict[str, MemoryCache] = {}


def _serve(key: str, action: str, *arguments: Any) -> Any:
    """Runs in the scheduler's event loop, and so one call at a time."""
    if action == "open":
        _ON_SCHEDULER[key] = MemoryCache()
    elif action == "close":
        del _ON_SCHEDULER[key]
    else:  # a case that outlives its sweep finds the cache empty
        return getattr(_ON_SCHEDULER.get(key, MemoryCache()), action)(*arguments)
    return None
