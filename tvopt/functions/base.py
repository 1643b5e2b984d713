"""What the compiler and the methods know of a function or a set."""

from dataclasses import dataclass, field

import numpy as np

from tvopt.jit.kernel import Kernel
from tvopt.packing import Array


@dataclass(frozen=True)
class Function:
    """A convex function φ, or a set, applied to many groups of a vector at once.

    Every kernel takes its own operands and then the same tail:

    - `starts: Indices`, unless `elementwise`: group g is `y[starts[g]:starts[g + 1]]`;
    - one `Floats` for each name in `data`, with one number a group;
    - `work: Floats`, if `workspace` is not 0: that many numbers for each entry of the largest
      group, and 64 more.

    `prox(out, v, step, ...)` minimizes `step[g] * φ(u) + ‖u - v‖² / 2` in each group; a step
    may be 0. A set has no `step` operand. `value(out, y, ...)` gives φ for each group, or for
    a set the violation. `gradient(out, y, ...)` exists where φ is differentiable on its domain.
    `out` never overlaps an input.

    φ(αs) = α^degree·φ(s) + a constant for α > 0, if a threshold or a radius is scaled too. The
    degree of a power is its `exponent`. For other functions, None says that there is no such law.
    """

    name: str
    prox: Kernel | None  # None where the oracles solve for it in another way
    value: Kernel
    gradient: Kernel | None = None
    smoothness: float | None = None  # the gradient's Lipschitz constant, if it has one
    elementwise: bool = False
    on_half_line: bool = field(default=False, compare=False)  # whether φ is infinite below 0
    is_set: bool = False
    data: tuple[str, ...] = ()
    workspace: int = 0
    degree: float | None = field(default=None, compare=False)

    def work(self, largest_group: int) -> list[Array]:
        """The operand `work`, if the kernels take one."""
        return [np.zeros(self.workspace * largest_group + 64)] if self.workspace else []
