"""One case of a sweep, from its arguments to a result that can travel between processes."""

import tempfile
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from tvopt.methods.registry import as_method
from tvopt.network.links import Links
from tvopt.results.run import Run, load
from tvopt.study.caches import Cache
from tvopt.study.case import reason_of
from tvopt.study.digest import OMITTED_IF
from tvopt.study.grid import StudyError
from tvopt.study.held_warnings import held_warnings
from tvopt.study.sampled_problem import SampledProblem
from tvopt.study.trial import Options


@dataclass
class CaseResult:
    """What a worker sends back: a saved run or the reason for none, and what it solved."""

    saved_run: bytes | None = None
    failure: str | None = None
    content: str | None = None  # a digest of what was run
    references: dict[str, bytes] = field(default_factory=dict)
    warnings: list[tuple[type[Warning], str]] = field(default_factory=list)

    def load_run(self) -> Run | None:
        if self.saved_run is None:
            return None
        with tempfile.TemporaryDirectory() as folder:
            Path(folder, "run.npz").write_bytes(self.saved_run)
            return load(Path(folder, "run.npz"))


@dataclass(frozen=True)
class Job:
    """Builds and runs a case, given its arguments. Saved digests hold this class's name."""

    build: Callable[..., Any]
    options: Options
    links: Links = field(metadata={OMITTED_IF: Links()})

    def __call__(self, arguments: Mapping[str, Any], cache: Cache) -> CaseResult:
        result = CaseResult()
        with held_warnings() as result.warnings:
            try:
                self._run(arguments, cache, result)
            except Exception as error:
                result.failure = reason_of(error)
        return result

    def content(self, arguments: Mapping[str, Any]) -> str:
        """A digest of what the case would run. It is built and sampled, but not tracked."""
        sampled, method, links = self._build(arguments)
        return sampled.content(method, links)

    def _run(self, arguments: Mapping[str, Any], cache: Cache, result: CaseResult) -> None:
        sampled, method, links = self._build(arguments)
        content = sampled.content(method, links)
        driver = sampled.driver(method, links)
        result.references = sampled.solve_reference(cache, progress=False)
        run = sampled.run(driver)
        with tempfile.TemporaryDirectory() as folder:
            run.save(Path(folder, "run.npz"))
            result.saved_run = Path(folder, "run.npz").read_bytes()
        result.content = content

    def _build(self, arguments: Mapping[str, Any]) -> tuple[SampledProblem, Any, Links]:
        built = self.build(**arguments)
        if not isinstance(built, tuple | list) or len(built) not in (3, 4):
            raise StudyError(
                "`build` must return (problem, times, method), and for a network perhaps a dict "
                f"of its links' options too, not {built!r:.200}."
            )
        problem, times, method = built[:3]
        links = self.links.updated(built[3]) if len(built) == 4 else self.links
        return SampledProblem(problem, times, self.options), as_method(method) or "auto", links
