"""Derivatives in the user's terms: variables, parameters, their shapes, and warnings."""

import reprlib
from collections.abc import Collection, Iterable, Mapping
from typing import Any

import numpy as np

from tvopt.derivatives.sensitivity import Optimum, Sensitivity
from tvopt.errors import KinkWarning, MethodError, ModelError, warn
from tvopt.packing import Array, Field
from tvopt.results.lookup import find_variable
from tvopt.signals.entries import NotNumeric, to_numbers
from tvopt.signals.inputs import Inputs
from tvopt.solver.standard_form import StandardForm

_MIRRORED = "symmetric", "PSD", "NSD", "hermitian"
_REMEDIES = {
    None: "Call `step` first.",
    "inaccurate": "Loosen `accuracy`, or allow a longer `deadline`.",
    "infeasible": "Relax a constraint: `conflict()` names those that cannot be met together.",
    "unbounded": "Add the missing cost or constraint.",
}


def refuse_status(status: str | None, subject: str = "the last sample") -> None:
    if status != "optimal":
        found = "there is none yet" if status is None else f"it is {status}"
        raise ModelError(
            f'Derivatives need {subject} to be "optimal", but {found}. {_REMEDIES[status]}'
        )


def refuse_method(name: str) -> MethodError:
    return MethodError(
        f"Derivatives are those of the exact solution, which the method {name!r} only follows. "
        'Use the method "exact".'
    )


def warn_of(doubt: str | None, subject: str = "The sample") -> None:
    if doubt is not None:
        warn(
            f"{subject} has no derivative: {doubt}. The slope returned keeps the active "
            "constraints as they are. A small quadratic cost, or a soft constraint, may cure this.",
            KinkWarning,
        )


class Derivatives:
    """Of one compiled model. Changes and gradients are flat, as θ and the unknowns are."""

    def __init__(self, inputs: Inputs, variables: list[Any], form: StandardForm) -> None:
        self._inputs, self._model = inputs, inputs.model
        self._sensitivity = Sensitivity(self._model, form)
        self.variables = list(zip(variables, self._model.variables, strict=True))
        self.parameters = list(zip(inputs.parameters, self._model.parameters, strict=True))
        self._fields = {id(leaf): field for leaf, field in self.variables + self.parameters}
        self._mirrored = {
            field
            for leaf, field in self.parameters
            if any(leaf.attributes[name] for name in _MIRRORED)
        }
        # Most take no more than a slice, and on a small model the rest would outweigh the solve.
        self._plain = {
            field: (field.span, field.parts[0].shape)
            for field in self._fields.values()
            if field.parts[0].is_plain and field not in self._mirrored
        }
        random, fields = np.random.default_rng(0), self._model.parameters
        self._generic_loss = random.standard_normal(self._model.user_size)
        self._generic_change = generic = np.zeros(self._model.slots.count)
        for field in fields:
            generic[field.span] = random.standard_normal(field.size)
            generic[field.span] = field.pack(self.read(field, generic))

    def variable(self, key: Any) -> Field:
        field = self._fields.get(id(key))
        if field in self._model.variables:
            return field
        return find_variable(key, self._model.variables, (), by_name=False)

    def parameter(self, key: Any) -> Field:
        field = self._fields.get(id(key))
        return field if field in self._model.parameters else self._inputs.feed_of(key).field

    def chosen(self, parameters: Iterable[Any] | None) -> dict[Any, Field]:
        if parameters is None:
            return dict(self.parameters)
        if not isinstance(parameters, Iterable):
            raise ModelError(f"Expected a list of parameters, not a {type(parameters).__name__}.")
        return {each: self.parameter(each) for each in parameters}

    def pack_changes(self, changes: Any) -> Array:
        flat = np.zeros(self._model.slots.count)
        for key, value in items_of(changes, "parameters to their changes"):
            field = self.parameter(key)
            self._add(flat, field, _checked(value, field, "change"))
        return flat

    def pack_gradients(self, gradients: Any) -> Array:
        flat = np.zeros(self._model.user_size)
        for key, value in items_of(gradients, "variables to their gradients"):
            field = self.variable(key)
            self._add(flat, field, _checked(value, field, "gradient"))
        return flat

    def read(self, field: Field, flat: Array) -> Array:
        """A variable's change or a parameter's gradient."""
        if plain := self._plain.get(field):
            return flat[plain[0]].reshape(plain[1]).copy()
        return self._symmetric(field, field.read(flat))

    def unpack(self, field: Field, own: Array) -> Array:
        """The same, from that parameter's numbers alone."""
        return self._symmetric(field, field.parts[0].unpack(own))

    def forward(self, optimum: Optimum, change: Array) -> tuple[Array, str | None]:
        doubt = self._sensitivity.doubt_uniqueness(optimum, self._generic_loss)
        moved, of_path = self._sensitivity.checked_forward(optimum, change)
        return moved, doubt or of_path

    def backward(
        self, optimum: Optimum, gradient: Array, fields: Collection[Field]
    ) -> tuple[Array, str | None]:
        """Kinks count only if these parameters can cross them."""
        generic = self._generic_change
        if len(set(fields)) < len(self.parameters):
            generic = _only(fields, generic)
        return self._sensitivity.checked_backward(optimum, gradient, generic)

    def doubt(self, optimum: Optimum, of: Iterable[Field], by: Iterable[Field]) -> str | None:
        """Why one of these variables has no derivative with respect to one of these parameters."""
        doubt = self._sensitivity.doubt_uniqueness(optimum, _only(of, self._generic_loss))
        return self._sensitivity.doubt_smoothness(optimum, _only(by, self._generic_change)) or doubt

    def changes(self, optimum: Optimum, changes: Any) -> dict[Any, Array]:
        """`Tracker.derivative`."""
        moved, doubt = self.forward(optimum, self.pack_changes(changes))
        warn_of(doubt)
        return {variable: self.read(field, moved) for variable, field in self.variables}

    def gradients(
        self, optimum: Optimum, gradients: Any, parameters: Iterable[Any] | None
    ) -> dict[Any, Array]:
        """`Tracker.backward`."""
        fields = self.chosen(parameters)
        pulled, doubt = self.backward(optimum, self.pack_gradients(gradients), fields.values())
        warn_of(doubt)
        return {parameter: self.read(field, pulled) for parameter, field in fields.items()}

    def jacobian(self, optimum: Optimum, variable: Any, parameter: Any) -> Array:
        """By columns or by rows, whichever are fewer."""
        of, by = self.variable(variable), self.parameter(parameter)
        if by.parts[0].is_complex:
            raise ModelError(
                f"The complex parameter {by.name} has no Jacobian. Use `derivative` or `backward`."
            )
        sensitivity, model = self._sensitivity, self._model
        warn_of(self.doubt(optimum, [of], [by]))
        flat = np.zeros((of.size, by.size))
        if by.size < of.size:
            for k in range(by.size):
                change = np.eye(1, model.slots.count, by.start + k)[0]
                flat[:, k] = sensitivity.forward(optimum, change)[of.span]
        else:
            for k in range(of.size):
                gradient = np.eye(1, model.user_size, of.start + k)[0]
                flat[k] = sensitivity.backward(optimum, gradient)[0][by.span]
        rows = self._symmetric(by, by.parts[0].unpack(flat))
        axes = range(-len(of.parts[0].shape), 0)
        return np.moveaxis(of.parts[0].unpack(np.moveaxis(rows, 0, -1)), axes, range(len(axes)))

    def _add(self, flat: Array, field: Field, value: Array) -> None:
        if plain := self._plain.get(field):
            flat[plain[0]] += value.ravel()
        else:
            flat[field.span] += field.pack(self._symmetric(field, value))

    def _symmetric(self, field: Field, value: Array) -> Array:
        return (value + value.swapaxes(-1, -2).conj()) / 2 if field in self._mirrored else value


def _only(fields: Iterable[Field], flat: Array) -> Array:
    kept = np.zeros(len(flat))
    for field in fields:
        kept[field.span] = flat[field.span]
    return kept


def items_of(given: Any, meaning: str) -> Iterable[tuple[Any, Any]]:
    if not isinstance(given, Mapping):
        raise ModelError(f"Expected a dict from {meaning}, not a {type(given).__name__}.")
    return given.items()


def _checked(value: Any, field: Field, noun: str) -> Array:
    packing = field.parts[0]
    try:
        array = value if type(value) is np.ndarray and value.dtype == float else to_numbers(value)
    except NotNumeric:
        array = np.array(np.nan)
    if array.shape == () or array.size == packing.size == 1:
        array = np.full(packing.shape, array.item())
    has_kind = array.dtype.kind != "c" or packing.is_complex
    if array.shape != packing.shape or not has_kind or not np.isfinite(array).all():
        raise ModelError(
            f"The {noun} of {field.name} must be finite numbers of shape {packing.shape}, "
            f"not {reprlib.repr(value)}."
        )
    return array
