"""What imperfect links do to the messages of a round."""

import numpy as np

from tvopt.engine.tape import Stage
from tvopt.engine.vector import Out, Vector, apply_many, assign
from tvopt.network.links import Links
from tvopt.packing import Array

_DRAWS_PER_ROUND = 2**64  # more than any round takes, so that their noises never overlap


class Transmission:
    """Applies loss, noise, rounding and outages to the messages of each round.

    Its draws depend on the seed and the round's number alone, so a failed sample repeats them.

    Attributes:
        is_up: For each link, 0 during an outage. The tracker writes it before each sample.
        rounds_before, rounds: How many rounds came before the sample, and up to its end.
        lost: The sample's messages that did not arrive.
    """

    def __init__(self, links: Links, link_count: int, iterations: int, stage: Stage) -> None:
        self.links = links
        self.iterations = iterations
        self.is_perfect = not (links.imperfections and link_count)
        self.is_up = Vector.variable(np.ones(link_count), stage)
        self.rounds_before = Vector.variable(np.zeros(1), stage)
        self.rounds = Vector.variable(np.zeros(1), stage)
        self.lost = Vector.variable(np.zeros(1), stage)
        if not self.is_perfect:
            assign(self.rounds, self.rounds_before, stage)
            assign(self.lost, Vector.zeros(1), stage)
        self._losses = _RoundGenerator(np.random.PCG64(links.seed), link_count)
        self._noises = _RoundGenerator(np.random.Philox(links.seed), _DRAWS_PER_ROUND)

    def trace(self, message: Vector) -> list[Vector]:
        """The message as it is received, and for each link 1 if it delivers."""
        return apply_many(self._send, Out(len(message)), Out(len(self.is_up)), message, self.rounds)

    def _send(self, received: Array, arrived: Array, message: Array, rounds: Array) -> None:
        links = self.links
        number = int(rounds[0])
        received[:] = message
        if number >= self.rounds_before.array[0] + self.iterations:
            # A lookahead, which must see where the problem's solution is, not the links' faults.
            arrived[:] = 1.0
            return
        rounds[0] += 1

        if links.noise:
            received += links.noise * self._noises.at(number).standard_normal(len(received))
        if links.quantize:
            received[:] = links.quantize * np.round(received / links.quantize)
        arrived[:] = self.is_up.array
        if links.loss:
            arrived *= self._losses.at(number).random(len(arrived)) >= links.loss
        self.lost.array[0] += len(arrived) - np.count_nonzero(arrived)


class _RoundGenerator:
    """A random generator that can jump to the draws of any round."""

    def __init__(self, bits: np.random.PCG64 | np.random.Philox, draws_per_round: int) -> None:
        self._generator = np.random.Generator(bits)
        self._origin = bits.state
        self._draws_per_round = draws_per_round

    def at(self, number: int) -> np.random.Generator:
        bits = self._generator.bit_generator
        assert isinstance(bits, np.random.PCG64 | np.random.Philox)
        bits.state = self._origin
        bits.advance(number * self._draws_per_round)
        return self._generator
