"""A run as one .npz file: plain arrays and a JSON header.

In version 1, the entry `header` is UTF-8 JSON, stored as uint8, with these keys:

    format, version  "tvopt.run" and 1
    packages         the versions of Python, tvopt and its numerical dependencies
    process          a token of the saving process; CVXPY's ids are trusted only there
    time_zone        a name from the tz database, seconds east of UTC, or null; a zone with neither
                     a name nor a fixed offset is stored as UTC
    run, reference   a record each; `reference` may be null
    certificate      null, or `facts` (kind, reason and constants) and `floors` (by guarantee)

A record has:

    settings         the method and its options
    seconds          the time spent stepping or solving
    explanation      the text of `explain`, or null
    columns          a list of `name` and `labels`; with labels, a column holds positions in them
    variables, constraints
                     lists of fields: `id`, `name`, `start` and `parts`, each part with `shape`,
                     `size` and `plain`
    omitted          the fields of the variables that `keep=` left out
    copies           for a network, by the `repr` of each agent's name, a dict from positions in
                     `variables` to where the agent's copy starts in R/copies; else null or absent

With R for `run` or `reference`, and G for `variables`, `constraints` or `omitted`, the arrays are:

    times              numbers or datetime64, in UTC if there is a time zone
    R/primal, R/duals  a row for each sample, with the fields side by side
    R/copies           for a network, the same with the agents' copies
    R/columns/k        column k of the record's `columns`
    certificate/name   that guarantee's measured values and bound, as two columns
    R/G/k/j/entries, .../sources, .../weights
                       how to unpack part j of field k, unless it is plain

A field's parts follow one another in a row, from `start`; only a cone's multiplier has several. A
plain part is its array in C order. For any other, such as a symmetric or complex variable, start
from zeros and add `weights[i] * part[sources[i]]` to entry `entries[i]`, counted in C order.

Readers pass over keys and arrays that they do not know, so optional content is added within a
version. The version rises only when an older reader would misread the file.
"""

import datetime
import importlib.metadata
import json
import os
import platform
import uuid
from collections.abc import Iterator, Mapping
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from tvopt.errors import Error
from tvopt.packing import Array, Field, Packing
from tvopt.results.certificate import GUARANTEES, Certificate, Facts
from tvopt.results.copies import Copies
from tvopt.results.data import RunData
from tvopt.results.files import replacing
from tvopt.results.lookup import FOREIGN
from tvopt.signals.times import AWARE, Times

FORMAT = "tvopt.run"
VERSION = 1

_PACKAGES = ("tvopt-cvxpy", "cvxpy", "numpy", "scipy", "pandas", "numba", "clarabel", "scs")
_TRIPLETS = ("entries", "sources", "weights")
_IMPORT_TOKEN = uuid.uuid4().hex

R = TypeVar("R", bound=RunData)


class StorageError(Error, ValueError):
    """A file is damaged, is not a saved run, or is in a newer format."""


def save(run: RunData, path: str | os.PathLike[str]) -> None:
    """Write `run` to exactly `path`."""
    arrays: dict[str, Any] = {}
    header = {
        "format": FORMAT,
        "version": VERSION,
        "packages": _package_versions(),
        "process": _process(),
        "time_zone": _write_times(run._times, arrays),
        "run": _write_run(run, "run", arrays),
        "reference": None,
        "certificate": _write_certificate(run._certificate, arrays) if run._certificate else None,
    }
    if run.reference is not None:
        header["reference"] = _write_run(run.reference, "reference", arrays)
    arrays["header"] = np.frombuffer(json.dumps(header, default=_plain).encode(), np.uint8)
    with replacing(Path(path)) as file:
        np.savez(file, **arrays)


def read(path: str | os.PathLike[str], kind: type[R]) -> R:
    with open(path, "rb") as file:
        if file.read(2) != b"PK":
            raise StorageError(f"{path} is not a saved tvopt run: it is not an .npz file.")
        file.seek(0)
        try:
            with np.load(file, allow_pickle=False) as archive:
                reader = _Reader(archive, _read_header(archive, path))
                run = reader.run(kind)
                run._certificate = reader.certificate()
                return run
        except (StorageError, MemoryError):
            raise
        except Exception as cause:  # zipfile, NumPy and JSON each have errors of their own
            raise StorageError(
                f"{path} is damaged ({type(cause).__name__}: {cause}). Copy or save it again."
            ) from cause


def _process() -> str:
    """Tells this process from every other, also from its forks: CVXPY's ids hold only here."""
    return f"{_IMPORT_TOKEN}-{os.getpid()}"


def _package_versions() -> dict[str, str]:
    versions = {"python": platform.python_version()}
    for package in _PACKAGES:
        with suppress(importlib.metadata.PackageNotFoundError):
            versions[package] = importlib.metadata.version(package)
    return versions


def _plain(value: object) -> Any:
    """JSON's stand-in for a setting that it does not know."""
    return value.tolist() if isinstance(value, np.generic | np.ndarray) else str(value)


def _write_times(times: Times, arrays: dict[str, Array]) -> str | float | None:
    """Returns the time zone: its name in the tz database, or seconds east of UTC."""
    if times.kind != AWARE:
        arrays["times"] = np.asarray(times.values)
        return None
    arrays["times"] = times.values.tz_convert(None).to_numpy()
    zone = times.values.tz
    if name := getattr(zone, "key", None) or getattr(zone, "zone", None):  # zoneinfo, pytz
        return name
    if "zoneinfo/" in (file := getattr(zone, "_filename", "")):  # dateutil
        return file.rpartition("zoneinfo/")[2]
    return (zone.utcoffset(None) or datetime.timedelta()).total_seconds()


def _write_run(run: RunData, prefix: str, arrays: dict[str, Array]) -> dict[str, Any]:
    arrays[f"{prefix}/primal"], arrays[f"{prefix}/duals"] = run._primal, run._duals
    columns = []
    for k, (name, column) in enumerate(run._columns.items()):
        labels = None
        if column.dtype == object:
            codes = {label: code for code, label in enumerate(dict.fromkeys(column))}
            labels = list(codes)
            column = np.fromiter(map(codes.get, column), np.int32)
        arrays[f"{prefix}/columns/{k}"] = column
        columns.append({"name": name, "labels": labels})
    if run._copies is not None:
        arrays[f"{prefix}/copies"] = run._copies.rows
    groups = {"variables": run._variables, "constraints": run._constraints, "omitted": run._omitted}
    return {
        "settings": run.settings,
        "seconds": run._seconds,
        "explanation": run._explain(),
        "columns": columns,
        "copies": None if run._copies is None else run._copies.starts,
    } | {
        group: [_write_field(f, f"{prefix}/{group}/{k}", arrays) for k, f in enumerate(fields)]
        for group, fields in groups.items()
    }


def _write_certificate(certificate: Certificate, arrays: dict[str, Array]) -> dict[str, Any]:
    for name, guarantee in certificate.guarantees.items():
        arrays[f"certificate/{name}"] = np.c_[guarantee.measured, guarantee.bound]
    floors = {name: guarantee.floor for name, guarantee in certificate.guarantees.items()}
    return {"facts": certificate._facts._asdict(), "floors": floors}


def _write_field(field: Field, prefix: str, arrays: dict[str, Array]) -> dict[str, Any]:
    for k, part in enumerate(field.parts):
        if not part.is_plain:
            names = (f"{prefix}/{k}/{name}" for name in _TRIPLETS)
            arrays.update(zip(names, part.triplets(), strict=True))
    parts = [{"shape": p.shape, "size": p.size, "plain": p.is_plain} for p in field.parts]
    return {"id": field.key, "name": field.name, "start": field.start, "parts": parts}


def _read_header(archive: Mapping[str, Array], path: object) -> dict[str, Any]:
    raw = archive.get("header")
    is_bytes = getattr(raw, "dtype", None) == np.uint8
    header = json.loads(np.asarray(raw).tobytes()) if is_bytes else None
    if not isinstance(header, dict) or header.get("format") != FORMAT:
        raise StorageError(f"{path} is not a saved tvopt run: it has no tvopt header.")
    if header["version"] > VERSION:
        raise StorageError(
            f"{path} is in format version {header['version']}, and this tvopt reads up to version "
            f"{VERSION}. Upgrade tvopt-cvxpy to load it."
        )
    return header


class _Reader:
    """Rebuilds a run from an archive. Any exception means that the archive is damaged."""

    def __init__(self, archive: Mapping[str, Array], header: dict[str, Any]) -> None:
        self._archive = archive
        self._header = header
        self._times = _read_times(archive["times"], header["time_zone"])
        self._ids_hold = header["process"] == _process()

    def run(self, kind: type[R], prefix: str = "run") -> R:
        record = self._header[prefix]
        variables, constraints = (self._fields(prefix, g) for g in ("variables", "constraints"))
        has_reference = prefix == "run" and self._header["reference"] is not None
        explanation = record["explanation"]
        return kind(
            times=self._times,
            variables=variables,
            primal=self._flat_rows(f"{prefix}/primal", variables),
            constraints=constraints,
            duals=self._flat_rows(f"{prefix}/duals", constraints),
            columns=dict(self._columns(prefix)),
            reference=self.run(kind, "reference") if has_reference else None,
            settings=record["settings"],
            seconds=record["seconds"],
            explanation=None if explanation is None else partial(str, explanation),
            omitted=self._fields(prefix, "omitted"),
            loaded=True,
            copies=self._copies(prefix),
        )

    def _copies(self, prefix: str) -> Copies | None:
        if (agents := self._header[prefix].get("copies")) is None:
            return None
        starts = {label: {int(k): at for k, at in held.items()} for label, held in agents.items()}
        return Copies(starts, self._rows(f"{prefix}/copies"))

    def certificate(self) -> Certificate | None:
        record = self._header.get("certificate")
        if record is None:
            return None
        # A file may be older or newer than a fact.
        facts = Facts(**{k: v for k, v in record["facts"].items() if k in Facts._fields})
        claims = {}
        for name in filter(record["floors"].__contains__, GUARANTEES):
            measured, bound = self._rows(f"certificate/{name}").T
            claims[name] = measured, bound, record["floors"][name]
        return Certificate(facts, self._times, claims)

    def _rows(self, name: str) -> Array:
        array = self._archive[name]
        if len(array) != len(self._times):
            raise ValueError(f"{name} has {len(array)} rows for {len(self._times)} times")
        return array

    def _flat_rows(self, name: str, fields: list[Field]) -> Array:
        if not fields:
            return np.empty((len(self._times), 0))
        array = self._rows(name)
        if array.shape[1] < max(field.span.stop for field in fields):
            raise ValueError(f"{name} has too few columns")
        return array

    def _columns(self, prefix: str) -> Iterator[tuple[str, Array]]:
        for k, record in enumerate(self._header[prefix]["columns"]):
            column = self._rows(f"{prefix}/columns/{k}")
            if record["labels"] is not None:
                column = np.array(record["labels"], dtype=object)[column]
            yield record["name"], column

    def _fields(self, prefix: str, group: str) -> list[Field]:
        records = enumerate(self._header[prefix][group])
        return [self._field(record, f"{prefix}/{group}/{k}") for k, record in records]

    def _field(self, record: dict[str, Any], prefix: str) -> Field:
        parts = []
        for k, part in enumerate(record["parts"]):
            names = () if part["plain"] else _TRIPLETS
            triplets = (self._archive[f"{prefix}/{k}/{name}"] for name in names)
            parts.append(Packing(tuple(part["shape"]), part["size"], *triplets))
        key = record["id"] if self._ids_hold else FOREIGN
        return Field(key, record["name"], record["start"], tuple(parts))


def _read_times(values: Array, zone: str | float | None) -> Times:
    if values.dtype.kind != "M":
        return Times(values)
    import pandas as pd

    index = pd.DatetimeIndex(values)
    if zone is None:
        return Times(index)
    tz = zone if isinstance(zone, str) else datetime.timezone(datetime.timedelta(seconds=zone))
    return Times(index.tz_localize("UTC").tz_convert(tz))
