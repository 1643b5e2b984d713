"""The options of gradient tracking. Its recursion is in `network/gradient_tracking.py`."""

from dataclasses import dataclass, field

from tvopt.methods.base import Method, Misfit, Splitting
from tvopt.model.model import Model


@dataclass(frozen=True, kw_only=True)
class GradientTracking(Method):
    """For a `Network`: agents take gradient and prox steps, and solve no subproblem.

    Each agent's nonsmooth terms and constraints must have a prox in closed form.

    Attributes:
        step: λ of every agent, below 2/M of each. With None, each follows its own curvature.
        iterations: Rounds of messages per sample.
    """

    shift: None = field(default=None, init=False, repr=False)
    tol: None = field(default=None, init=False, repr=False)
    relaxation: None = field(default=None, init=False, repr=False)
    bound: None = field(default=None, init=False, repr=False)
    predict: int = field(default=0, init=False, repr=False)

    def _split(self, model: Model) -> Splitting:
        raise Misfit("it is for the agents of a tvopt.Network; alone, it is forward_backward")
