"""The limits on a model and on a run, and the refusal of what would not fit in memory."""

import math
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from tvopt.errors import Error

DEEPEST = 5000  # levels of an expression; much deeper, CVXPY's recursion overflows the C stack

# The least bytes that any use takes, so that nothing is refused which could have run.
BYTES_PER_UNKNOWN = 500
BYTES_PER_SAMPLE = 48  # its time, and the columns that every run has

_ALWAYS_FITS = 2**24  # bytes, for which it is not worth asking the system
_ROOT = Path("/")


class TooLarge(Error, MemoryError, ValueError):
    """A model, or the record of a run, would not fit in memory."""


def require_memory(needed: float, what: str, remedy: str) -> None:
    if needed > _ALWAYS_FITS and needed > (free := free_memory()):
        raise TooLarge(
            f"{what} would take at least {needed / 1e9:,.2f} GB, and this process can have "
            f"{free / 1e9:,.2f} GB more. {remedy}"
        )


def check_memory(count: int, row_size: int) -> None:
    """For the record of a run."""
    require_memory(
        8 * count * row_size,
        f"Recording {count:,} samples",
        "Record less with keep=[variables], or call `step` in a loop and store only what you need.",
    )


@contextmanager
def compiling_in_memory() -> Iterator[None]:
    """Explains an allocation that fails, where no size was known ahead."""
    try:
        yield
    except TooLarge:
        raise
    except MemoryError as failure:
        raise TooLarge(
            f"The model is too large to compile in this process's memory ({failure}). Keep large "
            "matrices sparse, and give long recursions a variable for each stage."
        ) from None


def free_memory() -> float:
    """The bytes that this process can add, by the machine, its container and `ulimit`."""
    if sys.platform == "win32":  # there, an allocation that is too large fails at once
        return math.inf
    import resource

    page = os.sysconf("SC_PAGE_SIZE")
    mapped = resident = data = 0
    with suppress(OSError, ValueError):
        pages = (_ROOT / "proc/self/statm").read_text().split()
        mapped, resident, _, _, _, data, _ = (page * int(each) for each in pages)
    free = [limit - resident for limit in (page * os.sysconf("SC_PHYS_PAGES"), *_cgroup_limits())]
    for kind, used in ((resource.RLIMIT_AS, mapped), (resource.RLIMIT_DATA, data)):
        if (limit := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
            free.append(limit - used)
    return max(0, min(free))


def _cgroup_limits() -> Iterator[int]:
    """Those of this process's control groups and of their parents, in both versions."""
    with suppress(OSError):
        for line in (_ROOT / "proc/self/cgroup").read_text().splitlines():
            _, controllers, name = line.split(":", 2)
            if controllers and "memory" not in controllers.split(","):
                continue
            mount = _ROOT / "sys/fs/cgroup" / controllers
            group = Path(name.lstrip("/"))
            file = "memory.limit_in_bytes" if controllers else "memory.max"
            for folder in (group, *group.parents):
                with suppress(OSError, ValueError):  # not mounted here, or "max"
                    yield int((mount / folder / file).read_text())
