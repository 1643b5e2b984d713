"""The options that make a network's links imperfect."""

import dataclasses
import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from tvopt import checks
from tvopt.errors import MethodError

OutageFunction = Callable[[Any], Iterable[Any]]

_NUMBERS = {
    "loss": ("the probability that a message is dropped", 1.0, "below 1"),
    "noise": ("the standard deviation of the noise on each number", math.inf, "finite"),
    "quantize": ("the spacing to which each number is rounded", math.inf, "finite"),
}


@dataclass(frozen=True, kw_only=True)
class Links:
    """The options of a network's links, as `Network.tracker` takes them. By default, perfect."""

    loss: float = 0.0
    noise: float = 0.0
    quantize: float = 0.0
    outages: OutageFunction | None = None
    seed: int | None = None

    def __post_init__(self) -> None:
        for name, (meaning, limit, in_words) in _NUMBERS.items():
            value = getattr(self, name)
            if not (checks.within(value, -math.inf, limit) and value >= 0):
                raise MethodError(
                    f"`{name}` is {meaning}. It must be at least 0 and {in_words}, not {value!r}."
                )
            object.__setattr__(self, name, float(value))
        if self.outages is not None and not callable(self.outages):
            raise MethodError(
                "`outages` must be a function of t that returns the pairs of agents whose link is "
                f"down, such as `lambda t: [(0, 1)]`, not {self.outages!r}."
            )
        if self.seed is not None:
            is_valid = checks.whole(self.seed, 0)
            checks.require(is_valid, "seed", "None or a whole number from 0", self.seed)
            object.__setattr__(self, "seed", int(self.seed))

    def updated(self, options: Any) -> "Links":
        """A copy with the options in a user's dict."""
        names = [field.name for field in dataclasses.fields(self)]
        if not isinstance(options, Mapping) or not set(options) <= set(names):
            raise MethodError(
                f"The links of a case must be a dict with some of the keys {names}, not "
                f"{options!r}."
            )
        return dataclasses.replace(self, **options)

    def seeded(self) -> "Links":
        """A copy that has a seed: one is drawn, if none was given."""
        if self.seed is not None:
            return self
        return dataclasses.replace(self, seed=int(np.random.default_rng().integers(2**53)))

    @property
    def imperfections(self) -> list[str]:
        """The names of the options in use."""
        found = [name for name in _NUMBERS if getattr(self, name)]
        return found if self.outages is None else [*found, "outages"]

    @property
    def are_random(self) -> bool:
        return bool(self.loss or self.noise)

    @property
    def settings(self) -> dict[str, Any]:
        """For a run: `loss` and `seed`, and the others where they are in use."""
        settings: dict[str, Any] = {
            "loss": self.loss,
            "seed": self.seed if self.are_random else None,
        }
        settings |= {name: getattr(self, name) for name in self.imperfections}
        if self.outages is not None:
            settings["outages"] = getattr(self.outages, "__name__", type(self.outages).__name__)
        return settings
