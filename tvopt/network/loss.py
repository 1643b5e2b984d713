"""Links that drop messages at random."""

import numbers
from typing import Any

import numpy as np

from tvopt.errors import MethodError
from tvopt.packing import Array


class Loss:
    """Which messages arrive depends on the seed and the number of the round alone."""

    def __init__(self, probability: Any, seed: Any) -> None:
        if isinstance(probability, bool) or not (
            isinstance(probability, numbers.Real) and 0 <= float(probability) < 1
        ):
            raise MethodError(
                "`loss` is the probability that a message is dropped. It must be at least 0 and "
                f"below 1, not {probability!r}."
            )
        if seed is not None and not (isinstance(seed, numbers.Integral) and int(seed) >= 0):
            raise MethodError(f"`seed` must be None or a whole number from 0, not {seed!r}.")
        self.probability = float(probability)
        self.seed = int(np.random.default_rng().integers(2**53) if seed is None else seed)

    @property
    def settings(self) -> dict[str, Any]:
        return {"loss": self.probability, "seed": self.seed if self.probability else None}


class Lottery:
    """Draws the rounds of a `Loss`, fastest in order. A sample that failed draws its own again."""

    def __init__(self, loss: Loss) -> None:
        self.loss, self._next = loss, -1

    def __call__(self, arrived: Array, rounds: Array, lost: Array) -> None:
        """Marks the links that deliver, and counts the round and the messages that it loses."""
        number = int(rounds[0])
        if number != self._next:
            stream = np.random.PCG64(self.loss.seed).advance(number * len(arrived))
            self._generator = np.random.Generator(stream)
        self._next = -1  # in case of an interrupt
        arrived[:] = self._generator.random(len(arrived)) >= self.loss.probability
        rounds[0] = self._next = number + 1
        lost[0] += len(arrived) - np.count_nonzero(arrived)
