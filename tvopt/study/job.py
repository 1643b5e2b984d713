"""One case of a sweep, from its arguments to an outcome that can travel between processes."""

import tempfile
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from tvopt.methods.registry import as_method
from tvopt.network.links import Links
from tvopt.results.run import Run, load
from tvopt.study.case import reason_of
from tvopt.study.digest import OMITTED_IF
from tvopt.study.grid import StudyError
from tvopt.study.shelves import Shelf
from tvopt.study.trial import Options, Trial, held_warnings


@dataclass
class Outcome:
    saved_run: bytes | None = None
    failure: str | None = None
    content: str | None = None  # as in `Record`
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
    build: Callable[..., Any]
    options: Options
    links: Links = field(metadata={OMITTED_IF: Links()})

    def __call__(self, arguments: Mapping[str, Any], shelf: Shelf) -> Outcome:
        outcome = Outcome()
        with held_warnings() as outcome.warnings:
            try:
                self._run(arguments, shelf, outcome)
            except Exception as error:
                outcome.failure = reason_of(error)
        return outcome

    def content(self, arguments: Mapping[str, Any]) -> str:
        """A digest of what the case would run. It is built and sampled, but not tracked."""
        trial, method, links = self._build(arguments)
        return trial.content(method, links)

    def _run(self, arguments: Mapping[str, Any], shelf: Shelf, outcome: Outcome) -> None:
        trial, method, links = self._build(arguments)
        content, driver = trial.content(method, links), trial.driver(method, links)
        outcome.references = trial.solve(shelf, progress=False)
        run = trial.run(driver)
        with tempfile.TemporaryDirectory() as folder:
            run.save(Path(folder, "run.npz"))
            outcome.saved_run = Path(folder, "run.npz").read_bytes()
        outcome.content = content

    def _build(self, arguments: Mapping[str, Any]) -> tuple[Trial, Any, Links]:
        built = self.build(**arguments)
        if not isinstance(built, tuple | list) or len(built) not in (3, 4):
            raise StudyError(
                "`build` must return (problem, times, method), and for a network perhaps a dict "
                f"of its links' options too, not {built!r:.200}."
            )
        problem, times, method = built[:3]
        links = self.links.updated(built[3]) if len(built) == 4 else self.links
        return Trial(problem, times, self.options), as_method(method) or "auto", links
