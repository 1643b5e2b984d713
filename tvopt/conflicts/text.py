"""Puts a conflict in the user's own words."""

from collections.abc import Sequence

import cvxpy as cp
import numpy as np

from tvopt.model.model import Model
from tvopt.model.terms import Terms
from tvopt.packing import Array, Field
from tvopt.wording import listed

_EXTREMES = 3  # entries of a parameter that are shown, at each end


def explanation(
    model: Model, theta: Array, terms: Terms, constraints: Sequence[int], doubtful: Sequence[int]
) -> str:
    """`terms` are the groups that take part. The other two are origins."""
    fields = dict(zip(_constraint_origins(model), _distinct(model.constraints), strict=True))
    lines = ["These cannot all hold:"]
    for origin in sorted({*constraints, *terms.origins}, key=lambda k: (k not in fields, k)):
        own = Terms(term[term.origins == origin] for term in terms)
        piece = model.origins[origin]
        if origin in fields:
            line = piece.label + _constraint_entries(fields[origin], own)
        elif piece.is_constraint:
            line = f"the attributes of {piece.label}{_variable_entries(model, own)}"
        else:
            line = f"the domain of {piece.label} in the objective{_variable_entries(model, own)}"
        lines.append(f"  {line}")
    if values := _parameter_values(model, theta, terms):
        lines += ["with", *(f"  {each}" for each in values)]
    if doubtful:
        names = listed(doubtful, label=lambda origin: f"`{model.origins[origin].label}`")
        lines.append(f"A solve was inconclusive, so these may be needless: {names}.")
    return "\n".join(lines)


def _constraint_origins(model: Model) -> list[int]:
    return [k for k, each in enumerate(model.origins) if isinstance(each.source, cp.Constraint)]


def _distinct(fields: Sequence[Field]) -> list[Field]:
    """A constraint that is listed twice has one field, and one origin."""
    return list(dict.fromkeys(fields))


def _constraint_entries(field: Field, terms: Terms) -> str:
    if not field.parts or not terms:
        return ""
    targets = np.concatenate([term.targets for term in terms])
    entries = _entries(field, targets)
    if not len(entries):  # only the cones that stand for its atoms are left
        return ", by the domain of its atoms"
    shape = field.parts[0].shape
    if len(entries) == np.prod(shape):
        return ""
    return f", at {listed(entries, label=lambda entry: _index(entry, shape))}"


def _variable_entries(model: Model, terms: Terms) -> str:
    columns = np.flatnonzero(terms.columns(model.size))
    names: list[str] = []
    for field in model.variables:
        entries, shape = _entries(field, columns), field.parts[0].shape
        is_whole = len(entries) == np.prod(shape)
        names += [field.name] if is_whole else [field.name + _index(k, shape) for k in entries]
    return f", at {listed(names)}" if names else ""


def _parameter_values(model: Model, theta: Array, terms: Terms) -> list[str]:
    slots = np.flatnonzero(model.slots.upstream(model.reads(terms.arrays)))
    lines = []
    for field in model.parameters:
        if len(entries := _entries(field, slots)):
            lines.append(_extremes(field.name, field.read(theta), entries))
    return lines


def _extremes(name: str, value: Array, entries: Array) -> str:
    """The least and the greatest of these entries, since an outlier is the likeliest culprit."""
    order = entries[np.argsort(value.flat[entries].real, kind="stable")]
    shown = np.union1d(order[:_EXTREMES], order[-_EXTREMES:])
    named = ", ".join(f"{name}{_index(k, value.shape)} = {value.flat[k]:.8g}" for k in shown)
    others = len(entries) - len(shown)
    return named + (f" and {others} more between those" if others else "")


def _entries(field: Field, places: Array) -> Array:
    """The entries of the field's first array that these places of the flat vector go into."""
    entries, sources, _ = field.parts[0].triplets()
    return np.unique(entries[np.isin(field.start + sources, places)])


def _index(entry: int, shape: tuple[int, ...]) -> str:
    return f"[{', '.join(map(str, np.unravel_index(entry, shape)))}]" if shape else ""
