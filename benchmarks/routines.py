"""Times the routines of `tvopt.linalg` against the library routines that they replace.

Run it with `python -m benchmarks.routines`. The sizes are those that the workloads meet. BLAS and
LAPACK are called from kernels, as tvopt would call them. QDLDL can be called only from Python.
"""

import time
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
import qdldl
import scipy.sparse as sp

from benchmarks.tables import ratio, table
from tvopt.engine.arithmetic import add_dense
from tvopt.engine.program import Instruction, Program, View
from tvopt.jit.kernel import Floats, Grid, Indices, indices, kernel
from tvopt.linalg import eigen, lapack, ldl, panels
from tvopt.linalg.combining import subtract_rows
from tvopt.linalg.lanes import LANES
from tvopt.linalg.substitution import solve_lower, solve_upper

_CALLS = 300  # in one program, which spreads the cost of starting it from Python
_ROUNDS = 7
_ROUND_SECONDS = 0.02
_UPPER, _PLAIN, _TRANSPOSED = (np.uint8(ord(flag)) for flag in "UNT")
_dtrsv = lapack._fortran("blas", "dtrsv")
_daxpy = lapack._fortran("blas", "daxpy")


class Contest(NamedTuple):
    """Two instructions that compute the same thing, and the numbers that each leaves."""

    routine: str
    size: str
    library: str
    ours: Instruction
    theirs: Instruction
    results: Callable[[], tuple[Any, Any]]


@kernel
def _spectrum(out: Floats, A: Grid, copy: Grid, work: Floats, vectors: int, ours: int) -> None:
    for i in range(len(A)):
        for j in range(len(A)):
            copy[i, j] = A[i, j]
    if ours and vectors:
        eigen.eigenvectors(out, copy, work)
    elif ours:
        eigen.eigenvalues(out, copy, work)
    elif vectors:
        lapack.syevd(out, copy, work)
    else:
        lapack.syev(out, copy, work)


@kernel
def _substitute(out: Floats, L: Grid, b: Floats, ours: int) -> None:
    for i in range(len(b)):
        out[i] = b[i]
    if ours:
        solve_lower(L, out)
        solve_upper(L, out)
    else:
        _dtrsv((_UPPER, _TRANSPOSED, _PLAIN, len(b), L, len(L), out, 1))
        _dtrsv((_UPPER, _PLAIN, _PLAIN, len(b), L, len(L), out, 1))


@kernel
def _combine(out: Floats, base: Floats, M: Grid, rows: Indices, weights: Floats, ours: int) -> None:
    if ours:
        subtract_rows(out, base, M, rows, weights)
        return
    for j in range(len(out)):
        out[j] = base[j]
    for k in range(len(rows)):
        _daxpy((len(out), -weights[k], M[rows[k]], 1, out, 1))


def spectra(rng: np.random.Generator) -> Iterator[Contest]:
    for n, vectors in ((5, True), (20, True), (20, False)):
        A = rng.standard_normal((n, n))
        operands = A + A.T, np.zeros((n, n)), np.zeros(3 * n * n + 9 * n + 64), vectors
        yield _contest(
            "eigen.py",
            f"{'vectors' if vectors else 'values'}, order {n}",
            "dsyevd" if vectors else "dsyev",
            n,
            (_spectrum, *operands, True),
            (_spectrum, *operands, False),
        )


def products(rng: np.random.Generator) -> Iterator[Contest]:
    for height, width in ((30, 12), (294, 12), (50, 50), (10, 100), (100, 10), (220, 20)):
        M = rng.standard_normal((height, width))
        x, base = rng.standard_normal(width), rng.standard_normal(height)
        sums = np.zeros(height + -height % LANES)
        yield _contest(
            "panels.py",
            f"{height} × {width}",
            "dgemv",
            height,
            (panels.add_panels, base, View.holding(panels.as_panels(M)), x, sums),
            (add_dense, base, View.holding(M), x, False),
        )


def working_sets(rng: np.random.Generator) -> Iterator[Contest]:
    """What a pivot does with k active rows of m."""
    for k, m in ((16, 30), (45, 50), (72, 100), (69, 220)):
        root = rng.standard_normal((m, 2 * m))
        G, b = root @ root.T / m, rng.standard_normal(k)
        L = np.linalg.cholesky(G)
        with_reciprocals = np.where(np.eye(m), 1 / L.diagonal(), L)
        yield _contest(
            "substitution.py",
            f"order {k}",
            "dtrsv twice",
            k,
            (_substitute, View.holding(with_reciprocals), b, True),
            (_substitute, View.holding(L), b, False),
        )
        operands = rng.standard_normal(m), View.holding(G), indices(rng.permutation(m)[:k]), b
        yield _contest(
            "combining.py",
            f"{k} rows of {m}",
            "daxpy for each row",
            m,
            (_combine, *operands, True),
            (_combine, *operands, False),
        )


def factorizations(rng: np.random.Generator) -> Iterator[Contest]:
    """The optimality conditions of a linear system over a horizon."""
    for states, inputs, horizon in ((2, 1, 40), (12, 3, 10), (12, 3, 100)):
        dynamics = sp.kron(sp.eye(horizon), rng.standard_normal((states, states + inputs)))
        following = sp.kron(sp.eye(horizon, k=1), sp.eye(states, states + inputs))
        E = dynamics - following
        blocks = [[sp.eye(E.shape[1]), E.T], [None, -sp.eye(E.shape[0])]]
        upper = sp.csc_matrix(sp.block_array(blocks))
        upper.eliminate_zeros()
        yield from _factorizations_of(upper)


def _factorizations_of(upper: Any) -> Iterator[Contest]:
    """A program's solves need the factors in its own memory, so QDLDL must also hand them over."""
    entries, size = upper.tocoo(), upper.shape[0]
    beside = sp.triu(entries, 1)
    plan = ldl.Elimination(beside.row, beside.col, size)
    matrix = np.bincount(plan.places(entries.row, entries.col), entries.data, plan.count + size)
    out, pattern = np.zeros(len(matrix)), (plan.starts, plan.rows, *plan.by_rows())
    solver = qdldl.Solver(upper, upper=True)

    def update() -> None:
        solver.update(upper, upper=True)

    def update_and_copy() -> None:
        update()
        solver.factors()

    for library, action in (("update", update), ("update, then factors", update_and_copy)):
        yield Contest(
            "ldl.py",
            f"order {size}, {plan.count} entries in L",
            f"QDLDL's {library}",
            Instruction(ldl.factor, out, matrix, *pattern, np.zeros(size)),
            Instruction(action),
            lambda: (1 / out[plan.count :], solver.factors()[1]),
        )


def _contest(routine: str, size: str, library: str, length: int, *calls: Any) -> Contest:
    """Each call is a kernel, and its operands after the first, which has `length` numbers."""
    outs = np.zeros(length), np.zeros(length)
    ours, theirs = (
        Instruction(action, out, *operands)
        for out, (action, *operands) in zip(outs, calls, strict=True)
    )
    return Contest(routine, size, library, ours, theirs, lambda: outs)


def _seconds(program: Program) -> float:
    """The processor time of one call."""
    began, runs = time.process_time(), 0
    while (elapsed := time.process_time() - began) < _ROUND_SECONDS:
        program.run()
        runs += 1
    return elapsed / (runs * _CALLS)


def _row(contest: Contest) -> list[str]:
    programs = [Program([each] * _CALLS) for each in (contest.ours, contest.theirs)]
    ours, theirs = np.min([list(map(_seconds, programs)) for _ in range(_ROUNDS)], axis=0)
    found, expected = contest.results()
    difference = np.abs(found - expected).max() / np.abs(expected).max()
    times = f"{1e6 * ours:.2f}", f"{1e6 * theirs:.2f}", ratio(theirs / ours)
    return [contest.routine, contest.size, contest.library, *times, f"{difference:.0e}"]


def main() -> None:
    rng = np.random.default_rng(0)
    contests = [c for make in (spectra, products, working_sets, factorizations) for c in make(rng)]
    contests.sort(key=lambda contest: contest.routine)
    heads = ["File", "Size", "Library", "Ours, µs", "Library, µs", "Ratio", "Difference"]
    table(heads, [_row(contest) for contest in contests])


if __name__ == "__main__":
    main()
