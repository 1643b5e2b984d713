"""Methods side by side."""

import warnings
from collections.abc import Iterable, Mapping
from typing import Any

from tvopt.errors import DivergenceError, MethodError
from tvopt.methods.registry import as_method
from tvopt.network.network import Network
from tvopt.problem import Problem
from tvopt.study.case import Case, Label, labels_of, reason_of
from tvopt.study.shelves import MemoryShelf
from tvopt.study.study import Study
from tvopt.study.trial import Options, Trial, held_warnings
from tvopt.tracking.pacing import progress_bar


def compare(
    problem: Problem | Network,
    times: Any,
    methods: Iterable[Any] | Mapping[Any, Any],
    *,
    start: Any = None,
    reference: bool | int = True,
    reference_options: Mapping[str, Any] | None = None,
    keep: Any = None,
    certify: bool | None = None,
    progress: bool | None = None,
) -> Study:
    """Runs every method on the same samples, against one shared reference.

    A method that does not fit or that diverges gets a row with the reason.

    Args:
        methods: A list of methods or their names, or a dict from labels to them.
        certify: Whether to make each run's certificate, at the cost of an exact solve a sample.
            By default, where the reference covers every sample and theory may give a floor.

    The other options are those of `Problem.track`.
    """
    labelled = _label(methods)
    options = Options(
        start=start,
        reference=reference,
        reference_options=reference_options,
        keep=keep,
        certify=certify,
    )
    trial, cases = Trial(problem, times, options), []
    if start is not None:
        trial.driver("auto")  # a bad `start` is the caller's error, and no method's
    trial.solve(MemoryShelf(), progress)
    try:
        with progress_bar(len(labelled), progress, "method") as advance:
            for label, method in labelled.items():
                cases.append(_run(trial, label, method))
                advance(1)
    except BaseException as error:
        error.partial = Study(["method"], cases, is_sweep=False)  # type: ignore[attr-defined]
        raise
    return Study(["method"], cases, is_sweep=False)


def _label(methods: Any) -> dict[Label, Any]:
    if isinstance(methods, str) or not isinstance(methods, Iterable):
        raise MethodError(f"`methods` must be a list or a dict of methods, not {methods!r}.")
    chosen = list(methods.values() if isinstance(methods, Mapping) else methods)
    if not chosen:
        raise MethodError("`methods` is empty. Name at least one, such as 'auto'.")
    parsed = [as_method(each) or "auto" for each in chosen]
    labels = labels_of(methods if isinstance(methods, Mapping) else parsed)
    return dict(zip(labels, chosen, strict=True))


def _run(trial: Trial, label: Label, method: Any) -> Case:
    with held_warnings() as held:
        try:
            case = Case({"method": label}, trial.run(trial.driver(method)))
        except (MethodError, DivergenceError) as error:
            case = Case({"method": label}, failure=reason_of(error))
    for category, text in held:
        warnings.warn(f"{label}: {text}", category, stacklevel=3)
    return case
