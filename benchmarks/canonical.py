"""What a solver is given when it is called directly: CVXPY's canonical data, for every sample."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.linalg
import scipy.sparse as sp

from benchmarks.replay import assign, sample


@dataclass(frozen=True)
class MovingMatrix:
    """A sparse matrix with a fixed pattern, and a row of entries for each sample."""

    pattern: sp.csc_matrix
    entries: np.ndarray

    @classmethod
    def fixed(cls, matrix: Any) -> "MovingMatrix":
        pattern = sp.csc_matrix(matrix)
        return cls(pattern, pattern.data[None])

    def at(self, k: int) -> sp.csc_matrix:
        matrix = self.pattern.copy()
        matrix.data[:] = row(self.entries, k)
        return matrix


@dataclass(frozen=True)
class StandardForm:
    """Minimize ½xᵀPx + qᵀx subject to lower ≤ Ax ≤ upper, or to upper − Ax in `cones`.

    The arrays have time first. One that stands still has a single row.
    """

    P: MovingMatrix
    q: np.ndarray
    A: MovingMatrix
    lower: np.ndarray
    upper: np.ndarray
    read: Callable[[np.ndarray, cp.Variable], np.ndarray]  # a model's variable out of x
    cones: Any = None  # CVXPY's `ConeDims`

    @property
    def moving(self) -> set[str]:
        """Which of "P", "q", "A" and "limits" change from sample to sample."""
        tables = {"P": self.P.entries, "q": self.q, "A": self.A.entries, "limits": self.upper}
        return {name for name, table in tables.items() if len(table) > 1}


def row(table: np.ndarray, k: int) -> np.ndarray:
    return table[k if len(table) > 1 else 0]


def canonical_form(
    model: cp.Problem, tables: Mapping[cp.Parameter, np.ndarray], solver: str = cp.CLARABEL
) -> StandardForm:
    """The data for a conic `solver`. Those of a QP are the same for all solvers."""
    model = cp.Problem(model.objective, model.constraints)
    basis, weights = _basis(tables)
    data = []
    for k in basis:
        assign(sample(tables, k))
        data.append(dict(model.get_problem_data(solver)[0]))
    cones, program = data[0]["dims"], data[0][cp.settings.PARAM_PROB]
    zero = sp.csc_matrix((len(data[0]["c"]),) * 2)
    upper = _combine(weights, [each["b"] for each in data])
    lower = np.where(np.arange(upper.shape[1]) < cones.zero, upper, -np.inf)
    return StandardForm(
        P=_combine_matrices(weights, [each.get("P", zero) for each in data]),
        q=_combine(weights, [each["c"] for each in data]),
        A=_combine_matrices(weights, [each["A"] for each in data]),
        lower=lower,
        upper=upper,
        read=lambda x, variable: _read(program, x, variable),
        cones=cones,
    )


def _basis(tables: Mapping[cp.Parameter, np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """Some samples, and each sample as an affine combination of them.

    The data are affine in the parameters, so a smooth signal needs few calls of CVXPY.
    """
    flat = [table.reshape(len(table), -1) / (abs(table).max() or 1) for table in tables.values()]
    theta = np.hstack([np.ones((len(flat[0]), 1)), *flat])
    R, order = scipy.linalg.qr(theta.T, mode="r", pivoting=True)
    basis = order[: np.count_nonzero(abs(R.diagonal()) > 1e-13 * abs(R[0, 0]))]
    return basis, scipy.linalg.lstsq(theta[basis].T, theta.T, lapack_driver="gelsy")[0].T


def _combine(weights: np.ndarray, rows: list[np.ndarray]) -> np.ndarray:
    first, changes = rows[0], np.array(rows) - rows[0]
    return first + weights @ changes if changes.any() else first[None]


def _combine_matrices(weights: np.ndarray, matrices: list[Any]) -> MovingMatrix:
    pattern = sp.csc_matrix(sum(abs(each) for each in matrices))
    pattern.eliminate_zeros()
    pattern.sort_indices()
    if not pattern.nnz:
        return MovingMatrix.fixed(pattern)
    where = pattern.tocoo().coords
    entries = [np.ravel(sp.csc_matrix(each)[where]) for each in matrices]
    return MovingMatrix(pattern, _combine(weights, entries))


def _read(program: Any, x: np.ndarray, variable: cp.Variable) -> np.ndarray:
    own = next(v for v in program.variables if v.id == variable.id or v.name() == variable.name())
    flat = x[program.var_id_to_col[own.id] :][: own.size]
    if own.size == variable.size:
        return flat.reshape(variable.shape, order="F")
    upper = np.zeros(variable.shape)
    upper[np.triu_indices(len(upper))] = flat
    return upper + np.triu(upper, 1).T
