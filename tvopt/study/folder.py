"""A sweep on disk, a case at a time.

Version 1 has these files, and nothing is pickled:

    study.json        `format` ("tvopt.study"), `version` (1), `grid` (each key's labels) and
                      `recipes` (digests of `build` and the options)
    cases/NAME.json   `labels`, `failure` (text or null) and `content` (a digest of what was run;
                      null after a failure)
    cases/NAME.npz    the saved run, unless the case failed
    references/*.npz  reference solutions for later cases: a cache, which may be deleted

NAME is the first 16 hexadecimal digits of the SHA-256 of `json.dumps(labels, sort_keys=True)`. Each
file is written under a temporary name and then renamed, and a case's JSON file comes last, so a
case is there whole or not at all.
"""

import hashlib
import io
import json
import zipfile
from collections.abc import Iterator, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

from tvopt.errors import warn
from tvopt.results.files import replacing
from tvopt.results.run import load
from tvopt.results.storage import StorageError
from tvopt.study.case import Case, Label, title_of
from tvopt.study.grid import StudyError, combinations

FORMAT = "tvopt.study"
VERSION = 1
_HEADER = "study.json"

Labels = Mapping[str, Label]


class SavedCase(NamedTuple):
    """A case as a folder holds it."""

    case: Case
    content: str | None  # a digest of what was run; None if the case failed


class Folder:
    """The directory of a sweep.

    Attributes:
        grid: The labels of each key.
        recipes: Digests of the `build` functions and options that are known to make these cases.
    """

    def __init__(self, path: Path, grid: dict[str, list[Label]], recipes: list[str]) -> None:
        self.path = path
        self.grid = grid
        self.recipes = recipes

    @classmethod
    def open(cls, path: Path) -> "Folder":
        if not (path / _HEADER).is_file():
            raise StudyError(f"{path} holds no tvopt study: it has no {_HEADER}.")
        try:
            header = json.loads((path / _HEADER).read_bytes())
            if header["format"] != FORMAT:
                raise ValueError(f"its format is {header['format']!r}")
            if header["version"] <= VERSION:
                grid = {key: list(labels) for key, labels in header["grid"].items()}
                return cls(path, grid, list(header["recipes"]))
        except (ValueError, KeyError, TypeError, AttributeError) as cause:
            raise StorageError(
                f"{path / _HEADER} is damaged or is not tvopt's ({cause!r}). Restore it, or use "
                "another directory."
            ) from cause
        raise StorageError(
            f"{path} is in format version {header['version']}, and this tvopt reads up to version "
            f"{VERSION}. Upgrade tvopt-cvxpy to open it."
        )

    @classmethod
    def open_or_begin(cls, path: Path) -> "Folder":
        """The folder at `path`, or one with an empty grid, unsaved until `save_header`."""
        if (path / _HEADER).exists():
            return cls.open(path)
        if path.is_file() or any(each.name[0] != "." for each in path.glob("*")):
            raise StudyError(f"{path} holds something that is no tvopt study. Use a new directory.")
        return cls(path, {}, [])

    def save_header(self) -> None:
        header = {"format": FORMAT, "version": VERSION, "grid": self.grid, "recipes": self.recipes}
        _write(self.path / _HEADER, _json(header))

    def saved_cases(self) -> Iterator[SavedCase]:
        for labels in combinations(self.grid) if self.grid else ():
            if self._file(labels, "json").exists():
                try:
                    yield self._read(labels)
                except (OSError, ValueError, KeyError, TypeError) as cause:
                    warn(
                        f"The case {title_of(labels)!r} in {self.path} is damaged, and counts as "
                        f"missing: {cause}"
                    )

    def add(self, saved: SavedCase, saved_run: bytes | None) -> None:
        """Writes a case. Its JSON file comes last, so it is there whole or not at all."""
        case = saved.case
        if saved_run is not None:
            _write(self._file(case.labels, "npz"), saved_run)
        entry = {"labels": case.labels, "content": saved.content, "failure": case.failure}
        _write(self._file(case.labels, "json"), _json(entry))

    def references(self) -> dict[str, bytes]:
        """The parts of references that earlier cases solved, other than damaged ones."""
        parts = {}
        for file in self.path.glob("references/*.npz"):
            content = file.read_bytes()
            with suppress(zipfile.BadZipFile), zipfile.ZipFile(io.BytesIO(content)) as archive:
                if archive.testzip() is None:
                    parts[file.stem] = content
        return parts

    def add_references(self, parts: Mapping[str, bytes]) -> None:
        for name, content in parts.items():
            _write(self.path / "references" / f"{name}.npz", content)

    def _read(self, labels: dict[str, Label]) -> SavedCase:
        entry = json.loads(self._file(labels, "json").read_bytes())
        if file_stem(entry["labels"]) != file_stem(labels):
            raise ValueError(f"its file describes {entry['labels']}")
        run = load(self._file(labels, "npz")) if entry["failure"] is None else None
        return SavedCase(Case(labels, run, entry["failure"]), entry["content"])

    def _file(self, labels: Labels, suffix: str) -> Path:
        return self.path / "cases" / f"{file_stem(labels)}.{suffix}"


def file_stem(labels: Labels) -> str:
    """The name of a case's files, whatever the order of the keys."""
    return hashlib.sha256(json.dumps(labels, sort_keys=True).encode()).hexdigest()[:16]


def _json(content: Any) -> bytes:
    return f"{json.dumps(content, indent=2)}\n".encode()


def _write(path: Path, content: bytes) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    with replacing(path) as file:
        file.write(content)
