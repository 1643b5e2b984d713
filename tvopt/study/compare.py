"""Methods side by side."""

from collections.abc import Iterable, Mapping
from typing import Any

from tvopt.errors import DivergenceError, MethodError, warn
from tvopt.methods.registry import as_method
from tvopt.network.links import Links, OutageFunction
from tvopt.network.network import Network
from tvopt.problem import Problem
from tvopt.progress import progress_bar
from tvopt.study.caches import MemoryCache
from tvopt.study.case import Case, Label, labels_of, reason_of, title_of
from tvopt.study.held_warnings import held_warnings
from tvopt.study.sampled_problem import SampledProblem
from tvopt.study.study import Study
from tvopt.study.trial import Options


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
    loss: float = 0.0,
    noise: float = 0.0,
    quantize: float = 0.0,
    outages: OutageFunction | None = None,
    seed: int | None = None,
) -> Study:
    """Runs every method on the same samples, against one shared reference.

    A method that does not fit or that diverges gets a row with the reason.

    Args:
        methods: A list of methods or their names, or a dict from labels to them. For a
            network, a pair such as `("admm", {"loss": 0.3})` gives a method its own links.
        certify: Whether to make each run's certificate, at the cost of an exact solve a sample.
            By default, where the reference covers every sample and theory may give a floor.

    The other options are those of `Problem.track` and `Network.track`.
    """
    links = Links(loss=loss, noise=noise, quantize=quantize, outages=outages, seed=seed)
    labelled = _label(methods, links.seeded())  # one seed, so that all meet the same draws
    options = Options(
        start=start,
        reference=reference,
        reference_options=reference_options,
        keep=keep,
        certify=certify,
    )
    sampled = SampledProblem(problem, times, options)
    cases = []
    sampled.check_links(links)
    if start is not None:
        sampled.driver("auto", Links())  # a bad `start` is the caller's error, and no method's
    sampled.solve_reference(MemoryCache(), progress)
    try:
        with progress_bar(len(labelled), progress, "method") as advance:
            for label, (method, own_links) in labelled.items():
                cases.append(_run(sampled, label, method, own_links))
                advance(1)
    except BaseException as error:
        error.partial = Study(["method"], cases, is_sweep=False)  # type: ignore[attr-defined]
        raise
    return Study(["method"], cases, is_sweep=False)


def _label(methods: Any, links: Links) -> dict[Label, tuple[Any, Links]]:
    """Each method with its links, by its label."""
    if isinstance(methods, str) or not isinstance(methods, Iterable):
        raise MethodError(f"`methods` must be a list or a dict of methods, not {methods!r}.")
    chosen = list(methods.values() if isinstance(methods, Mapping) else methods)
    if not chosen:
        raise MethodError("`methods` is empty. Name at least one, such as 'auto'.")
    pairs: list[Any] = [each if _has_own_links(each) else (each, {}) for each in chosen]
    cases = [(as_method(method) or "auto", links.updated(own)) for method, own in pairs]
    names = [_name(method, own) for (method, _), (_, own) in zip(cases, pairs, strict=True)]
    labels = labels_of(methods if isinstance(methods, Mapping) else names)
    return dict(zip(labels, cases, strict=True))


def _has_own_links(entry: Any) -> bool:
    return isinstance(entry, tuple | list) and len(entry) == 2


def _name(method: Any, own_links: Mapping[str, Any]) -> str:
    """The default label of a method, such as `admm, loss=0.3`."""
    described = {"method": method, **own_links}
    return title_of({key: labels_of([value])[0] for key, value in described.items()})


def _run(sampled: SampledProblem, label: Label, method: Any, links: Links) -> Case:
    with held_warnings() as held:
        try:
            case = Case({"method": label}, sampled.run(sampled.driver(method, links)))
        except (MethodError, DivergenceError) as error:
            case = Case({"method": label}, failure=reason_of(error))
    for category, text in held:
        warn(f"{label}: {text}", category)
    return case
