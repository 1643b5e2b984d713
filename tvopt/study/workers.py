"""Runs the cases of a sweep here, in joblib's processes, or on a Dask cluster.

Each way yields the cases' numbers with their results, in the order in which they finish.
"""

import tempfile
from collections.abc import Generator, Mapping
from concurrent.futures.process import BrokenProcessPool
from pathlib import Path
from typing import Any

from tvopt.extras import import_extra
from tvopt.muting import muted
from tvopt.study.caches import Cache, DaskCache, FolderCache, MemoryCache
from tvopt.study.case import reason_of
from tvopt.study.grid import StudyError
from tvopt.study.job import CaseResult, Job

Cases = Mapping[int, Mapping[str, Any]]
Results = Generator[tuple[int, CaseResult], None, None]


def check_workers(jobs: Any, client: Any) -> None:
    if isinstance(jobs, bool) or not hasattr(jobs, "__index__") or jobs == 0:
        raise StudyError(f"`jobs` must be a number of processes, or -1 for one a core: {jobs!r}.")
    if client is None:
        return
    if not isinstance(client, import_extra("distributed").Client):
        raise StudyError(f"`client` must be a dask.distributed.Client, not {client!r}.")
    if jobs != 1:
        raise StudyError("Give either `jobs` or `client`: a cluster has its own workers.")


def run_cases(
    job: Job, cases: Cases, references: Mapping[str, bytes], jobs: int, client: Any
) -> Results:
    """Yields each case's result. `references` are the parts of references solved before."""
    if not cases:
        return
    if client is not None:
        yield from _on_cluster(job, cases, references, client)
    elif jobs != 1:
        yield from _in_processes_with_restarts(job, dict(cases), dict(references), jobs)
    else:
        cache = _filled(MemoryCache(), references)
        yield from (_numbered(job, k, arguments, cache) for k, arguments in cases.items())


def _in_processes_with_restarts(
    job: Job, pending: dict[int, Mapping[str, Any]], references: dict[str, bytes], jobs: int
) -> Results:
    """Runs the cases in a pool of processes, also if one of them kills its process.

    That breaks the pool. Cases then run one at a time until the one that does it is found.
    """
    is_isolating = False
    while pending:
        first = next(iter(pending))
        batch = {first: pending[first]} if is_isolating else dict(pending)
        try:
            for k, result in _in_processes(job, batch, references, jobs):
                del pending[k]
                references |= result.references
                yield k, result
        except BrokenProcessPool as error:
            if is_isolating:
                del pending[first]
                yield first, CaseResult(failure=reason_of(error))
            is_isolating = not is_isolating


def _in_processes(job: Job, cases: Cases, references: Mapping[str, bytes], jobs: int) -> Results:
    from joblib import Parallel, delayed, parallel_config

    with (
        tempfile.TemporaryDirectory(prefix="tvopt-", ignore_cleanup_errors=True) as folder,
        parallel_config(backend="loky", inner_max_num_threads=1),
    ):
        cache = _filled(FolderCache(Path(folder)), references)
        # Without max_nbytes, large arrays would reach `build` as read-only memory maps.
        pool = Parallel(jobs, return_as="generator_unordered", batch_size=1, max_nbytes=None)
        finished = pool(delayed(_numbered)(job, k, each, cache) for k, each in cases.items())
        try:
            for each in finished:  # noqa: UP028 - `yield from` would close it with the warning
                yield each
        finally:
            with muted():  # that tasks are left unfinished
                finished.close()


def _on_cluster(job: Job, cases: Cases, references: Mapping[str, bytes], client: Any) -> Results:
    from distributed import as_completed

    with DaskCache(client) as cache:
        _filled(cache, references)
        # In a closure, Dask does not take the user's values for its own keys and tasks.
        pending = {
            client.submit(lambda each=each: job(each, cache), pure=False): k
            for k, each in cases.items()
        }
        try:
            for future in as_completed(list(pending), loop=client.loop):
                if future.status == "error":
                    result = CaseResult(failure=reason_of(future.exception()))
                else:
                    result = future.result()
                future.release()
                yield pending.pop(future), result
        finally:
            if pending and client.status == "running":
                client.cancel(list(pending))


def _numbered(
    job: Job, k: int, arguments: Mapping[str, Any], cache: Cache
) -> tuple[int, CaseResult]:
    return k, job(arguments, cache)


def _filled(cache: Cache, references: Mapping[str, bytes]) -> Cache:
    for name, content in references.items():
        cache.add(name, content)
    return cache
