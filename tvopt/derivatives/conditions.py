"""The optimality conditions of all terms, and how they change to first order.

With the terms' arguments stacked as s = Ax + b, they are Aᵀy = 0 and y ∈ w·∂φ(s; datum). So

    Aᵀdy + dAᵀy = 0,        dy = W(ds − shift·d datum) + slope·dw + force·d datum,

where W is the Hessian of w·φ. It is infinite across a constraint or a kink that holds its row.
"""

import math
from typing import NamedTuple

import numpy as np

from tvopt import functions as fn
from tvopt.engine.arithmetic import add_scattered
from tvopt.engine.matrix import Matrix
from tvopt.engine.program import Instruction
from tvopt.functions.arithmetic import fill, scale
from tvopt.jit.kernel import Floats, Indices, indices, kernel, routine
from tvopt.model.affine import ONE, Affine
from tvopt.model.terms import Term
from tvopt.oracles.smooth import is_quadratic
from tvopt.packing import Array
from tvopt.solver.standard_form import StandardForm

_LEAST_SIZE = 1e-3  # in the solver's units, of an unknown or a gradient that vanishes
_NOISE = 1e-14  # likewise


class Numbers(NamedTuple):
    """All that depends on θ, or a change of it, or a gradient with respect to it."""

    A: Floats
    b: Floats
    weights: Floats  # of each group, as is its one datum
    data: Floats


class Rows(NamedTuple):
    """Products come last, from the row `products` on."""

    at: Numbers
    entry_rows: Indices
    entry_columns: Indices
    groups: Indices
    products: int
    x: Floats
    s: Floats
    y: Floats
    slope: Floats
    shift: Floats
    force: Floats
    sizes: Floats  # of each group's s, from the terms that it sums
    dual_sizes: Floats  # likewise of its y


class Part(NamedTuple):
    term: Term
    rows: slice
    groups: slice


class Conditions:
    """`instructions` evaluate them at `theta`, `x`, and the solver's `multipliers` and `tilts`.

    Cones are tilted as in the solver, since rounding would hide the lesser of two unlike heights.

    Attributes:
        units: The solver's, of the unknowns and then of their gradients.
        parts: The terms. Those with a multiplier in the solver come first, then the squares.
    """

    def __init__(self, form: StandardForm, slots: int) -> None:
        sourced = [each for each in form.sources() if each[0].count]
        quadratic = [t for f in (fn.SQUARE, fn.LINEAR, fn.PRODUCT) if (t := form.terms.get(f))]
        terms = [term for term, *_ in sourced] + quadratic
        tops = np.cumsum([0, *(term.argument.size for term in terms)]).tolist()
        firsts = np.cumsum([0, *(term.count for term in terms)]).tolist()
        self.parts = [
            Part(term, slice(*tops[k : k + 2]), slice(*firsts[k : k + 2]))
            for k, term in enumerate(terms)
        ]
        self.size, self.height, self.count = form.size, tops[-1], firsts[-1]
        self.theta, self.multipliers = np.zeros(slots), np.zeros(form.height)
        self.units = np.ones((2, form.size))

        arguments = Affine.stack([term.argument for term in terms])
        self.tilts = np.ones(len(form.tilt[1].rows) if form.tilt else 1)
        if form.tilt:
            first = tops[len(sourced)] - form.height
            arguments = _tilted(arguments, *form.tilt, form.intervals, first, slots)
        entry_rows, entry_columns, coefficients = arguments.pattern
        weights = Affine.stack([term.weight for term in terms])
        data = Affine.stack([t.data[0] if t.data else Affine.zeros(t.count) for t in terms])
        self._numbers = Affine.stack([coefficients, arguments.offset, weights, data])
        self._cuts = np.cumsum([coefficients.size, self.height, self.count])
        moves = self._numbers.slots != ONE
        tags, read = np.divmod(self._numbers.slots[moves], slots)
        values = self._numbers.values[moves].astype(float)
        self._moving = indices(self._numbers.rows[moves]), indices(read), values
        self.read_slots = np.bincount(read, minlength=slots) > 0

        whole, at = self.new_numbers()
        fixed = self._numbers.with_values(self._numbers.values * ~moves).at(np.ones(1))
        groups = np.concatenate([p.groups.start + p.term.groups for p in self.parts] or [[]])
        has_products = bool(terms) and terms[-1].function == fn.PRODUCT
        self.rows = rows = Rows(
            at,
            indices(entry_rows),
            indices(entry_columns),
            indices(groups),
            tops[-2] if has_products else self.height,
            np.zeros(form.size),
            *np.zeros((5, self.height)),
            *np.zeros((2, self.count)),
        )
        tilting = Instruction(_tilt, values, values.copy(), indices(tags), self.tilts)
        self.instructions = [
            *([tilting] if form.tilt else []),
            Instruction(add_scattered, whole, fixed, *self._moving, self.theta),
            Instruction(_evaluate, rows, self.units[0]),
        ]
        for part, (_, sources, factors) in zip(self.parts, sourced, strict=False):
            given = self.multipliers, indices(sources), factors
            self.instructions.append(self._taking_multipliers(part, *given))
        self.instructions += [self._gradient(p) for p in self.parts if is_quadratic(p.term)]
        self.instructions.append(Instruction(_measure, rows, self.units[1], np.zeros(form.size)))

    def new_numbers(self) -> tuple[Array, Numbers]:
        """Zeros, as one array and as its pieces."""
        whole = np.zeros(self._numbers.size)
        return whole, Numbers(*np.split(whole, self._cuts))

    def changing(self, numbers: Array, theta: Array) -> Instruction:
        """Writes the change of the numbers, given that of θ."""
        return Instruction(add_scattered, numbers, np.zeros(len(numbers)), *self._moving, theta)

    def pulling_back(self, theta: Array, numbers: Array) -> Instruction:
        """The adjoint of `changing`."""
        places, slots, values = self._moving
        zeros = np.zeros(len(theta))
        return Instruction(add_scattered, theta, zeros, slots, places, values, numbers)

    def _taking_multipliers(self, part: Part, *given: Array) -> Instruction:
        s, y = self.rows.s[part.rows], self.rows.y[part.rows]
        if part.term.function == fn.NONPOS:
            return Instruction(_credit_tightest, y, s, *given)
        return Instruction(_gather, y, *given[:2])

    def _gradient(self, part: Part) -> Instruction:
        rows = self.rows
        y, slope, s = rows.y[part.rows], rows.slope[part.rows], rows.s[part.rows]
        given = y, slope, s, rows.at.weights[part.groups]
        if part.term.function == fn.SQUARE:
            sizes = rows.dual_sizes[part.groups], rows.sizes[part.groups]
            return Instruction(_of_squares, *given, *sizes)
        return Instruction(_of_linear if part.term.function == fn.LINEAR else _of_products, *given)


def _tilted(arguments: Affine, T: Matrix, B: Matrix, curved: int, shift: int, slots: int) -> Affine:
    """B·T times the form's rows from `curved` on, which lie `shift` further in `arguments`.

    The entries of B move, so a summand names its own: entry k adds (k + 1)·`slots` to the slot.
    """
    rows = np.arange(arguments.size)
    others = rows[(rows < curved + shift) | (rows >= T.shape[0] + shift)]

    def entries(M: Matrix, numbers: Array, otherwise: int) -> tuple[Array, Array, Array]:
        kept = M.rows >= curved
        i, j = (np.r_[each[kept] + shift, others] for each in (M.rows, M.columns))
        return i, j, np.r_[numbers[kept], np.full(len(others), otherwise)]

    rotated = arguments.transformed(*entries(T, T.values.array, 1), arguments.shape)
    targets, sources, tags = entries(B, 1 + np.arange(len(B.rows)), 0)
    owners, k = rotated.summands(sources)
    tagged = rotated.slots[k] + slots * tags[owners]
    return Affine.of(rotated.shape, targets[owners], rotated.columns[k], tagged, rotated.values[k])


@kernel
def _tilt(out: Floats, values: Floats, tags: Indices, tilts: Floats) -> None:
    for k in range(len(out)):
        out[k] = values[k] * tilts[tags[k] - 1] if tags[k] else values[k]


@routine
def _shrink_to(units: Floats, numbers: Floats) -> None:
    """The solver keeps its units for as long as they serve, while the data may fall far below."""
    level = 0.0
    for j in range(len(units)):
        level = max(level, abs(numbers[j]) / units[j])
    if _NOISE < level < 1.0:
        scale(units, units, 16.0 ** math.ceil(math.log2(level) / 4))  # so that they seldom change


@kernel
def _evaluate(rows: Rows, units: Floats) -> None:
    """A unit may be far too large, so the least of a group's stands in for terms that vanish."""
    s, sizes, least = rows.s, rows.sizes, rows.dual_sizes
    _shrink_to(units, rows.x)
    fill(sizes, 1e-100)
    fill(least, math.inf)
    for i in range(len(s)):
        s[i] = min(max(rows.at.b[i], -1e100), 1e100)  # a bound may be infinite
        sizes[rows.groups[i]] += abs(s[i])
    for k in range(len(rows.at.A)):
        i, j, a = rows.entry_rows[k], rows.entry_columns[k], rows.at.A[k]
        g = rows.groups[i]
        s[i] += a * rows.x[j]
        sizes[g] += abs(a * rows.x[j])
        least[g] = min(least[g], abs(a) * units[j] if a else math.inf)
    for g in range(len(sizes)):
        sizes[g] += _LEAST_SIZE * least[g] if least[g] < math.inf else 0.0
    fill(rows.dual_sizes, 0.0)


@kernel
def _measure(rows: Rows, units: Floats, gradients: Floats) -> None:
    """A multiplier counts for as much as it does in the gradient where it counts most."""
    A, sizes = rows.at.A, rows.dual_sizes
    fill(gradients, 0.0)
    for k in range(len(A)):
        i = rows.entry_rows[k]
        gradients[rows.entry_columns[k]] += abs(A[k]) * (abs(rows.y[i]) + sizes[rows.groups[i]])
    _shrink_to(units, gradients)
    for j in range(len(units)):
        gradients[j] = _LEAST_SIZE * units[j]
    for k in range(len(A)):
        gradients[rows.entry_columns[k]] += abs(A[k] * rows.y[rows.entry_rows[k]])
    fill(sizes, 1e100)
    for k in range(len(A)):
        g = rows.groups[rows.entry_rows[k]]
        sizes[g] = min(sizes[g], gradients[rows.entry_columns[k]] / abs(A[k]))
    for i in range(len(rows.y)):
        sizes[rows.groups[i]] = max(sizes[rows.groups[i]], abs(rows.y[i]))


@kernel
def _gather(y: Floats, multipliers: Floats, sources: Indices) -> None:
    for i in range(len(y)):
        y[i] = multipliers[sources[i]]


@kernel
def _credit_tightest(
    y: Floats, s: Floats, multipliers: Floats, sources: Indices, factors: Floats
) -> None:
    """The solver has one multiplier for a run of parallel inequalities."""
    tightest = -1
    for i in range(len(y)):
        y[i] = 0.0
        if i and sources[i] != sources[i - 1]:
            tightest = -1
        share = multipliers[sources[i]] / factors[i]
        if share > 0.0 and (
            tightest < 0 or s[i] * abs(factors[tightest]) > s[tightest] * abs(factors[i])
        ):
            y[tightest if tightest >= 0 else i] = 0.0
            y[i], tightest = share, i


@kernel
def _of_squares(
    y: Floats, slope: Floats, s: Floats, weights: Floats, terms: Floats, sizes: Floats
) -> None:
    """`terms` are those that y sums. They tell `_measure` the size of costs that fit perfectly."""
    for i in range(len(y)):
        y[i], slope[i] = 2.0 * weights[i] * s[i], 2.0 * s[i]
        terms[i] = 2.0 * weights[i] * sizes[i]


@kernel
def _of_linear(y: Floats, slope: Floats, s: Floats, weights: Floats) -> None:
    for i in range(len(y)):
        y[i], slope[i] = weights[i], 1.0


@kernel
def _of_products(y: Floats, slope: Floats, s: Floats, weights: Floats) -> None:
    for i in range(len(y)):
        y[i], slope[i] = weights[i // 2] * s[i ^ 1], s[i ^ 1]


class Pushes(NamedTuple):
    """What a change of the numbers does to each row while x stands still."""

    s: Floats
    y: Floats


@kernel
def push(side: Floats, pushes: Pushes, rows: Rows, change: Numbers) -> None:
    """The right-hand side of the linear system: for the unknowns, and then for the rows."""
    size, A = len(rows.x), rows.at.A
    fill(side, 0.0)
    for i in range(len(rows.s)):
        g = rows.groups[i]
        pushes.s[i] = change.b[i]
        pushes.y[i] = rows.slope[i] * change.weights[g] + rows.force[i] * change.data[g]
    for k in range(len(A)):
        pushes.s[rows.entry_rows[k]] += change.A[k] * rows.x[rows.entry_columns[k]]
    for i in range(rows.products):
        side[size + i] = rows.shift[i] * change.data[rows.groups[i]] - pushes.s[i]
    for i in range(rows.products, len(rows.s)):
        partner = rows.products + ((i - rows.products) ^ 1)
        pushes.y[i] += rows.at.weights[rows.groups[i]] * pushes.s[partner]
    for k in range(len(A)):
        i = rows.entry_rows[k]
        side[rows.entry_columns[k]] -= change.A[k] * rows.y[i] + A[k] * pushes.y[i]


@kernel
def pull(gradient: Numbers, pulls: Floats, rows: Rows, side: Floats) -> None:
    """The adjoint of `push`."""
    size, A = len(rows.x), rows.at.A
    fill(pulls, 0.0)
    fill(gradient.weights, 0.0)
    fill(gradient.data, 0.0)
    for k in range(len(A)):
        pulls[rows.entry_rows[k]] -= A[k] * side[rows.entry_columns[k]]
    for i in range(rows.products):
        gradient.b[i] = -side[size + i]
        gradient.data[rows.groups[i]] += rows.shift[i] * side[size + i] + rows.force[i] * pulls[i]
    for i in range(rows.products, len(rows.s)):
        partner = rows.products + ((i - rows.products) ^ 1)
        gradient.b[i] = rows.at.weights[rows.groups[i]] * pulls[partner]
    for i in range(len(rows.s)):
        gradient.weights[rows.groups[i]] += rows.slope[i] * pulls[i]
    for k in range(len(A)):
        i, j = rows.entry_rows[k], rows.entry_columns[k]
        gradient.A[k] = gradient.b[i] * rows.x[j] - side[j] * rows.y[i]
