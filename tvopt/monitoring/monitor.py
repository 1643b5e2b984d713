"""The `optimality` and the status of a running method.

The length of a sample's last step, beside the size of the state, is zero at a solution and costs
next to nothing. The error is that times a *gain*, which depends on how fast the method converges.
Now and then a lookahead measures the gain. If the steps do not shorten during it, the sample may
have no solution, and is marked for a check by the exact solver. Audits then find the error that
lookaheads miss.
"""

import math

from tvopt.engine.control import jump
from tvopt.engine.program import Instruction, View
from tvopt.engine.tape import Stage
from tvopt.engine.vector import Out, Vector, apply
from tvopt.functions.arithmetic import clip, squared_distance
from tvopt.jit.kernel import Floats, Indices, kernel, routine
from tvopt.monitoring.audits import commit_audit, error_floor, trace_audit
from tvopt.monitoring.checker import Checker
from tvopt.monitoring.lookahead import Lookahead, Progress
from tvopt.monitoring.schedule import is_due, note_lookahead, note_sample, patience_for
from tvopt.monitoring.sizes import Sizes, relative_distance, remember_sizes
from tvopt.monitoring.statistics import (
    LAGGING_FROM,
    Statistics,
    has_no_solution,
    is_at_rest,
    relative_length,
    seen_optimality,
    state_size,
)
from tvopt.status import LAGGING, TRACKING

_MEMORY = 256.0  # samples, of sizes
_SIZING = 8  # samples between two updates of the variables' sizes
_STATE_SHARE = 0.25  # the decision may rest on its bounds while the multipliers have far to go
_STALLED = 0.85  # the share of its length that a step keeps over a lookahead's last block
_LONGEST_UNCHECKED = 24.0  # steps that lag, and so could hide a spell
_START = 64.0  # samples
_LEAST_GAIN = 1e-9


class Monitor:
    """Estimates each sample's optimality, and from that its status.

    `resolution` is the relative step below which a method is taken to have converged.
    """

    def __init__(self, stats: Statistics, sizes: Sizes, iterations: int, resolution: float) -> None:
        self._stats = stats
        self._sizes = sizes
        self._iterations = iterations
        self._resolution = resolution
        self._patience = patience_for(iterations)
        self.columns = {
            "step_status": View.field(stats, "status"),
            "optimality": View.field(stats, "optimality"),
        }

    def assess(
        self,
        lookahead: Lookahead,
        step: tuple[Vector, Vector],
        ends: tuple[Vector, Vector, Vector],
        weights: Vector,
        checker: Checker,
        stage: Stage,
    ) -> None:
        """Traces what follows a pass: its last `step`, and its state, shadow and decision.

        After a lookahead, the stage runs again from its start.
        """
        stats = self._stats
        progress = lookahead.progress
        for each in ends:
            each.stored()
        with stage.guarded(_skip_unless_due, stats, progress, *step, weights, self._patience):
            state, x = lookahead.follow(*ends, View.field(stats, "length"), weights)
            distance = apply(relative_distance, Out(1), *x, *self._sizes.operands)
            limits = self._resolution, self._patience
            stage.emit(_calibrate, stats, progress, distance, *state, weights, *limits)
            stage.loop(-1, jump)
        trace_audit(stats, checker, ends[2], self._sizes, stage)

    def commit(self, x: Vector, is_mistuned: Vector | None, stage: Stage) -> None:
        """Traces the update of the statistics, given the sample's decision.

        `is_mistuned` says that the tuning, and so the gain, has just stopped fitting.
        """
        flag = 0.0 if is_mistuned is None else is_mistuned
        squares, starts, _ = self._sizes.operands
        stage.emit(_commit, self._stats, squares, starts, x, flag, self._iterations)

    def forget_scale(self) -> None:
        """Forgets the sizes and the gain, for a state in another norm or in another place."""
        self._stats.forget_norm()

    def report_bound(self, out: View, bound: View) -> Instruction:
        """What copies an error bound to `out`, or NaN if the last sample had no solution."""
        return Instruction(_bound_if_solvable, out, bound, self._stats)

    def abandon_sample(self) -> None:
        self._stats.forget_sample()


@kernel
def _bound_if_solvable(out: Floats, bound: float, stats: Statistics) -> None:
    out[0] = math.nan if has_no_solution(stats.status) else bound


@kernel
def _skip_unless_due(
    stats: Statistics,
    progress: Progress,
    before: Floats,
    after: Floats,
    weights: Floats,
    patience: int,
    length: int,
) -> int:
    """Measures the step, and says whether to look ahead."""
    moved = square = 0.0
    for i in range(len(after)):
        moved += weights[i] * (after[i] - before[i]) ** 2
        square += weights[i] * after[i] ** 2
    stats.length = math.sqrt(moved)
    if progress.passes:
        return 0
    stats.square = square
    if stats.needs_check and not stats.solver_status:
        return 0
    if stats.has_looked or has_no_solution(stats.solver_status):
        return length
    if is_at_rest(stats) or not square < math.inf:
        return length
    return 0 if is_due(stats, patience) else length


@kernel
def _calibrate(
    stats: Statistics,
    progress: Progress,
    decision_distance: float,
    origin: Floats,
    limit: Floats,
    weights: Floats,
    resolution: float,
    patience: int,
) -> None:
    size = state_size(stats)
    first = progress.first_length
    stats.has_looked = True
    remaining = math.sqrt(squared_distance(origin, limit, weights))
    distance = max(decision_distance, _STATE_SHARE * remaining / max(size, remaining))
    gain = max(distance * size / first, _LEAST_GAIN)
    if not gain < math.inf:
        return
    # A lookahead misses slow parts of the error more often than it invents them.
    stats.gain = math.sqrt(gain * clip(stats.gain, gain, 4.0 * gain))
    note_lookahead(stats, first, patience)

    least = max(resolution * size, 2.0 * stats.harmless_length)
    has_stalled = progress.kept_share > _STALLED and stats.length > least
    if has_stalled and stats.may_fail and stats.taken:
        stats.needs_check = True
        stats.stalled_length = stats.length


@kernel
def _commit(
    stats: Statistics,
    squares: Floats,
    starts: Indices,
    x: Floats,
    is_mistuned: float,
    iterations: int,
) -> None:
    if has_no_solution(stats.solver_status):
        stats.status = stats.solver_status
        stats.optimality = stats.seen = math.inf
    else:
        stats.seen = max(seen_optimality(stats), relative_length(stats) if is_mistuned else 0.0)
        commit_audit(stats, iterations)
        stats.optimality = max(stats.seen, error_floor(stats))
        stats.status = TRACKING if stats.optimality < LAGGING_FROM else LAGGING
        _remember(stats, squares, starts, x)
        note_sample(stats)
    stats.taken += 1
    stats.unchecked_for = stats.unchecked_for + iterations if _may_hide_spell(stats) else 0
    stats.solver_status, stats.has_looked, stats.is_audited = 0, False, False
    stats.needs_check = stats.constraints_need_checks and stats.unchecked_for >= _LONGEST_UNCHECKED


@routine
def _remember(stats: Statistics, squares: Floats, starts: Indices, x: Floats) -> None:
    if stats.age % _SIZING == 0:
        remember_sizes(squares, starts, x, _SIZING / min(stats.age + _SIZING, _MEMORY))
    stats.age += 1
    stats.mean_square += (stats.square - stats.mean_square) / min(stats.age, _MEMORY)
    stats.harmless_length *= 1.0 - 1.0 / _MEMORY


@routine
def _may_hide_spell(stats: Statistics) -> bool:
    """Past the start, a lag that noise takes just below the threshold has not ended."""
    has_lagged = stats.unchecked_for > 0 and stats.taken > _START
    least = 0.5 * LAGGING_FROM if has_lagged else LAGGING_FROM
    return stats.seen >= least and not stats.solver_status
