"""A grid of cases, which may be stopped and taken up again."""

import os
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any

from tvopt.errors import warn
from tvopt.network.links import Links, OutageFunction
from tvopt.progress import progress_bar
from tvopt.study.case import Case, reason_of, title_of
from tvopt.study.digest import digest
from tvopt.study.folder import Folder, SavedCase, file_stem
from tvopt.study.grid import Grid, StudyError, combinations
from tvopt.study.job import Job
from tvopt.study.study import Study
from tvopt.study.trial import Options
from tvopt.study.workers import check_workers, run_cases


def sweep(
    build: Callable[..., Any],
    grid: Mapping[str, Iterable[Any]],
    *,
    jobs: int = 1,
    client: Any = None,
    directory: str | os.PathLike[str] | None = None,
    start: Any = None,
    reference: bool | int = True,
    reference_options: Mapping[str, Any] | None = None,
    keep: Any = None,
    certify: bool | None = None,
    progress: bool | None = None,
    loss: float = 0.0,
    noise: float = 0.0,
    quantize: float = 0.0,
    outages: OutageFunction | None = None,
    seed: int | None = None,
) -> Study:
    """Runs a case for each combination of the values in `grid`.

    Cases with the same problem and samples share one reference. A case that fails gets a row
    with the reason, and the others go on.

    Args:
        build: Takes a value for each key of `grid`, by name, and returns
            `(problem, times, method)`. Lambdas and functions of a notebook work. For a network,
            a fourth entry such as `{"noise": 0.01}` sets the links of that case.
        jobs: The number of processes, each with one BLAS thread; -1 for one a core.
        client: A `dask.distributed.Client`, whose cluster then runs the cases.
        directory: Keeps each case as it finishes, so that running again does only the missing
            and the failed ones. One that belongs to another study is refused.
        keep: The names of the variables to record; by default all.
        certify: As for `compare`.

    The other options are those of `Problem.track` and `Network.track`. Ctrl-C carries the finished
    cases as its `partial` attribute.
    """
    axes = Grid(grid)
    axes.check_arguments(build)
    check_workers(jobs, client)
    options = Options(
        start=start,
        reference=reference,
        reference_options=reference_options,
        keep=keep,
        certify=certify,
    )
    links = Links(loss=loss, noise=noise, quantize=quantize, outages=outages, seed=seed)
    job = Job(build, options, links)
    arguments, labels = combinations(axes.values), combinations(axes.labels)
    folder = None if directory is None else Folder.open_or_begin(Path(directory))

    with _resuming(folder, job, axes) as done:
        missing = {k: each for k, each in enumerate(arguments) if k not in done}
        known = folder.references() if folder and missing else {}
        try:
            with (
                closing(run_cases(job, missing, known, jobs, client)) as results,
                progress_bar(len(missing), progress, "case") as advance,
            ):
                for k, result in results:
                    done[k] = Case(labels[k], result.load_run(), result.failure)
                    if folder:
                        folder.add(SavedCase(done[k], result.content), result.saved_run)
                        folder.add_references(result.references)
                    for category, text in result.warnings:
                        warn(f"{title_of(labels[k])}: {text}", category)
                    advance(1)
        except BaseException as error:
            error.partial = _study(axes, done)  # type: ignore[attr-defined]
            raise
    return _study(axes, done)


def _study(grid: Grid, done: Mapping[int, Case]) -> Study:
    return Study(list(grid.labels), [done[k] for k in sorted(done)], is_sweep=True)


@contextmanager
def _resuming(folder: Folder | None, job: Job, grid: Grid) -> Iterator[dict[int, Case]]:
    """Yields the finished cases by number, once it is clear that the folder is this study's."""
    if folder is None:
        yield {}
        return
    _check_grid(folder, grid)
    folder.grid = grid.labels
    recipe = digest(job, grid.objects)
    numbers = {file_stem(labels): k for k, labels in enumerate(combinations(grid.labels))}
    succeeded = [saved for saved in folder.saved_cases() if saved.content]
    finished = {numbers[file_stem(saved.case.labels)]: saved for saved in succeeded}
    if recipe not in folder.recipes:
        arguments = combinations(grid.values)
        for k, saved in finished.items():
            _check_case(folder, job, arguments[k], saved)
        folder.recipes = [recipe]
    folder.save_header()
    try:
        yield {k: saved.case for k, saved in finished.items()}
    finally:
        # Running may change what `build` refers to, such as a cache or a counter.
        if (afterwards := digest(job, grid.objects)) not in folder.recipes:
            folder.recipes.append(afterwards)
            folder.save_header()


def _check_grid(folder: Folder, grid: Grid) -> None:
    if folder.grid and folder.grid.keys() != grid.labels.keys():
        raise _refusal(folder, f"its grid is over {list(folder.grid)}, not {list(grid.labels)}")
    for key, labels in folder.grid.items():
        present = set(map(repr, grid.labels[key]))
        if lacking := [label for label in labels if repr(label) not in present]:
            raise _refusal(folder, f"its grid has {key}={lacking[0]!r}, and a grid may only grow")


def _check_case(folder: Folder, job: Job, arguments: Mapping[str, Any], saved: SavedCase) -> None:
    """Refuses the folder unless `build`, which has been edited, still makes this saved case."""
    case = f"the case {title_of(saved.case.labels)!r}"
    try:
        content = job.content(arguments)
    except Exception as cause:
        raise _refusal(folder, f"{case} can no longer be built ({reason_of(cause)})") from cause
    if content != saved.content:
        raise _refusal(folder, f"{case} had another problem, samples, method or options")


def _refusal(folder: Folder, reason: str) -> StudyError:
    return StudyError(
        f"{folder.path} belongs to a different study: {reason}. Use a new directory, or read this "
        "one with tvopt.Study.load."
    )
