"""Safe and tuned steps for a gradient recursion, primal or dual."""

from tvopt.engine.control import Halt
from tvopt.engine.vector import Out, Vector, apply, unless
from tvopt.errors import MethodError
from tvopt.jit.kernel import Floats, kernel
from tvopt.methods.options import StepOptions
from tvopt.methods.steps import Steps, Tuning
from tvopt.oracles.curvature import Curvature
from tvopt.packing import Array

# How far a tuned method lets its bound on M grow before it computes eigenvalues again.
SLACK = 0.25

_LONGEST = 1.8  # λM. Nearer 2, the stiffest direction would ring for long after a jump.
_LONGEST_PREDICTING = 1.6  # extrapolation amplifies whatever overshoots
_WITHOUT_CURVATURE = 1e3


class GradientSteps(Steps):
    """The steps for a function with this `curvature`, in the metric."""

    def __init__(
        self, curvature: Curvature, method: StepOptions, tuning: Tuning, limit: str
    ) -> None:
        super().__init__(tuning, gradient_step(curvature, method, tuning, limit))
        self.curvature = curvature

    @property
    def relative(self) -> Vector:
        """λM."""
        return self.step * self.curvature.greatest


def gradient_step(curvature: Curvature, method: StepOptions, tuning: Tuning, limit: str) -> Vector:
    """λ, checked at every sample if it is the user's. `limit` names 2/M in the method's terms."""
    # The recursion is averaged while λM/2 + relaxation < 2.
    share = min(1.0, 2.0 - tuning.relaxation)
    if tuning.step is None:
        longest = share * (_LONGEST_PREDICTING if method.predict else _LONGEST)
        return apply(_tuned_step, Out(1), *curvature, longest)
    operands = curvature.greatest, tuning.step, share
    unless(_skip_if_safe, operands, _refuse, *operands, limit)
    return Vector.zeros(1) + tuning.step


def _refuse(greatest: Array, step: float, share: float, limit: str) -> None:
    limit += "" if share == 1 else " · (2 − relaxation)"
    raise Halt(
        MethodError,
        f"the step {step:.6g} is unsafe: it must be below {limit} = {2 * share / greatest[0]:.6g}. "
        "Choose a smaller one, or step=None to have it tuned; douglas_rachford and admm are safe "
        "with any step.",
    )


@kernel
def _skip_if_safe(greatest: float, step: float, share: float, length: int) -> int:
    return length if step * greatest < 2.0 * share else 0


@kernel
def _tuned_step(out: Floats, least: float, greatest: float, longest: float) -> None:
    if greatest > 0.0:
        out[0] = min(2.0 / (least + greatest), longest / greatest)
    else:
        out[0] = _WITHOUT_CURVATURE
