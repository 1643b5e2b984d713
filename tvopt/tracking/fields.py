"""Finds a user's leaf or constraint in a tracker's vectors."""

from typing import Any

import cvxpy as cp

from tvopt.compiler.keys import is_foreign
from tvopt.compiler.origins import is_same
from tvopt.errors import ModelError
from tvopt.packing import Field
from tvopt.results.lookup import find_constraint, find_variable
from tvopt.tracking.driver import Driver


def leaf_field(driver: Driver, leaf: Any) -> Field:
    if not isinstance(leaf, cp.Parameter):
        return find_variable(leaf, driver.model.variables, (), by_name=False)
    feed = driver.inputs.feed_of(leaf)
    needs_sample = feed.signal is not None or feed.field.key in driver.inputs.unset
    if needs_sample and not driver.has_started:
        raise ModelError(f"The parameter {leaf.name()} has no value before the first sample.")
    return feed.field


def constraint_field(driver: Driver, constraint: Any) -> Field:
    """The constraint's field. For a model from another process, an equal constraint will do."""
    fields = driver.model.constraints
    try:
        return find_constraint(constraint, fields)
    except ModelError:
        pairs = zip(driver.source.constraints, fields, strict=True)
        twins = {f for own, f in pairs if is_foreign(f.key) and is_same(constraint, own)}
        if len(twins) != 1:
            raise
        return twins.pop()
