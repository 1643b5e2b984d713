"""Turns a program's halt into the user's error, which names the time."""

from typing import Any

from tvopt.engine.control import Halt
from tvopt.model.model import Model
from tvopt.model.values import Values
from tvopt.packing import Array


def error_at(t: Any, halt: Halt) -> Exception:
    return halt.kind(f"At t = {t}, {halt.message}")


def check_derived(model: Model, theta: Array, t: Any) -> None:
    """Refuses a sample in which an expression of the parameters has no finite value."""
    try:
        if model.slots.derivations:
            Values(model, model.slots.complete(theta)).check_constants()
    except Halt as halt:
        raise error_at(t, halt) from None
