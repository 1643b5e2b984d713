"""Runs the cases of a sweep here, in joblib's processes, or on a Dask cluster.

Each way yields the cases' numbers with their outcomes, in the order in which they finish.
"""

import tempfile
from collections.abc import Generator, Mapping
from concurrent.futures.process import BrokenProcessPool
from pathlib import Path
from typing import Any

from tvopt.extras import require
from tvopt.muting import muted
from tvopt.study.case import reason_of
from tvopt.study.grid import StudyError
from tvopt.study.job import Job, Outcome
from tvopt.study.shelves import DaskShelf, FolderShelf, MemoryShelf, Shelf

Cases = Mapping[int, Mapping[str, Any]]
Outcomes = Generator[tuple[int, Outcome], None, None]


def check_workers(jobs: Any, client: Any) -> None:
    if isinstance(jobs, bool) or not hasattr(jobs, "__index__") or jobs == 0:
        raise StudyError(f"`jobs` must be a number of processes, or -1 for one a core: {jobs!r}.")
    if client is None:
        return
    if not isinstance(client, require("distributed").Client):
        raise StudyError(f"`client` must be a dask.distributed.Client, not {client!r}.")
    if jobs != 1:
        raise StudyError("Give either `jobs` or `client`: a cluster has its own workers.")


def run_cases(
    job: Job, cases: Cases, references: Mapping[str, bytes], jobs: int, client: Any
) -> Outcomes:
    """`references` are the parts that have been solved before."""
    if not cases:
        return
    if client is not None:
        yield from _on_cluster(job, cases, references, client)
    elif jobs != 1:
        yield from _despite_crashes(job, dict(cases), dict(references), jobs)
    else:
        shelf = _stocked(MemoryShelf(), references)
        yield from (_numbered(job, k, arguments, shelf) for k, arguments in cases.items())


def _despite_crashes(
    job: Job, pending: dict[int, Mapping[str, Any]], references: dict[str, bytes], jobs: int
) -> Outcomes:
    """A process that dies takes the pool with it. Cases then run alone until one is to blame."""
    is_searching = False
    while pending:
        first = next(iter(pending))
        batch = {first: pending[first]} if is_searching else dict(pending)
        try:
            for k, outcome in _in_processes(job, batch, references, jobs):
                del pending[k]
                references |= outcome.references
                yield k, outcome
        except BrokenProcessPool as error:
            if is_searching:
                del pending[first]
                yield first, Outcome(failure=reason_of(error))
            is_searching = not is_searching


def _in_processes(job: Job, cases: Cases, references: Mapping[str, bytes], jobs: int) -> Outcomes:
    from joblib import Parallel, delayed, parallel_config

    with (
        tempfile.TemporaryDirectory(prefix="tvopt-", ignore_cleanup_errors=True) as folder,
        parallel_config(backend="loky", inner_max_num_threads=1),
    ):
        shelf = _stocked(FolderShelf(Path(folder)), references)
        # Without max_nbytes, large arrays would reach `build` as read-only memory maps.
        pool = Parallel(jobs, return_as="generator_unordered", batch_size=1, max_nbytes=None)
        finished = pool(delayed(_numbered)(job, k, each, shelf) for k, each in cases.items())
        try:
            for each in finished:  # noqa: UP028 - `yield from` would close it with the warning
                yield each
        finally:
            with muted():  # that tasks are left unfinished
                finished.close()


def _on_cluster(job: Job, cases: Cases, references: Mapping[str, bytes], client: Any) -> Outcomes:
    from distributed import as_completed

    with DaskShelf(client) as shelf:
        _stocked(shelf, references)
        # In a closure, Dask does not take the user's values for its own keys and tasks.
        pending = {
            client.submit(lambda each=each: job(each, shelf), pure=False): k
            for k, each in cases.items()
        }
        try:
            for future in as_completed(list(pending), loop=client.loop):
                is_lost = future.status == "error"
                outcome = (
                    Outcome(failure=reason_of(future.exception())) if is_lost else future.result()
                )
                future.release()
                yield pending.pop(future), outcome
        finally:
            if pending and client.status == "running":
                client.cancel(list(pending))


def _numbered(job: Job, k: int, arguments: Mapping[str, Any], shelf: Shelf) -> tuple[int, Outcome]:
    return k, job(arguments, shelf)


def _stocked(shelf: Shelf, references: Mapping[str, bytes]) -> Shelf:
    for name, content in references.items():
        shelf.add(name, content)
    return shelf
