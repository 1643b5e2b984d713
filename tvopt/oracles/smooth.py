"""The gradient and the curvature of a sum of smooth terms."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from tvopt.engine.matrix import Matrix
from tvopt.engine.vector import Out, Vector, apply
from tvopt.functions import LINEAR, PRODUCT, SQUARE
from tvopt.model.terms import Term, Terms
from tvopt.model.values import Values
from tvopt.packing import Array


def is_smooth(term: Term) -> bool:
    return term.function.smoothness is not None


def is_quadratic(term: Term) -> bool:
    return term.function in (LINEAR, SQUARE, PRODUCT)


@dataclass(frozen=True)
class Hessian:
    """diag(diagonal) + explicit + rootᵀ root. Each of the three is positive semidefinite."""

    diagonal: Vector
    explicit: Matrix
    root: Matrix

    @classmethod
    def zero(cls, size: int) -> "Hessian":
        none = np.zeros(0, dtype=int)
        explicit = Matrix(none, none, Vector.zeros(0), (size, size))
        return cls(Vector.zeros(size), explicit, Matrix.stack([], size))

    @property
    def size(self) -> int:
        return len(self.diagonal)

    @property
    def entries(self) -> int:
        """How many are stored beside the diagonal."""
        return len(self.explicit.rows) + len(self.root.rows)

    @property
    def is_diagonal(self) -> bool:
        return not self.entries

    @property
    def is_constant(self) -> bool:
        return self.diagonal.is_constant and self.explicit.is_constant and self.root.is_constant

    @cached_property
    def main_diagonal(self) -> Vector:
        explicit = self.explicit.where(self.explicit.rows == self.explicit.columns)
        return (
            self.diagonal
            + explicit.values.scattered(explicit.rows, self.size)
            + self.root.values.scattered_squares(self.root.columns, self.size)
        )

    def __matmul__(self, x: Vector) -> Vector:
        return self.diagonal * x + self.explicit @ x + self.root.T @ (self.root @ x)

    def __add__(self, other: "Hessian") -> "Hessian":
        roots = [each.root for each in (self, other) if each.root.shape[0]]
        root = roots[0] if len(roots) == 1 else Matrix.stack(roots, self.size)
        return Hessian(self.diagonal + other.diagonal, self.explicit + other.explicit, root)

    @classmethod
    def gram(cls, matrix: Matrix, weights: Vector) -> "Hessian":
        """matrixᵀ diag(weights) matrix. Rows with one entry go to the diagonal."""
        height, size = matrix.shape
        wide = np.bincount(matrix.rows, minlength=height) > 1
        weights = weights.repeated(height)
        single = matrix.where(~wide[matrix.rows])
        curvature = weights[single.rows] * (single.values * single.values)
        root = matrix.restricted(wide).scaled(left=weights[wide].sqrt())
        return cls(curvature.scattered(single.columns, size), cls.zero(size).explicit, root)

    def widened(self, size: int) -> "Hessian":
        """With more unknowns, which have no curvature."""
        explicit, root = self.explicit, self.root
        return Hessian(
            self.diagonal.scattered(np.arange(self.size), size),
            Matrix(explicit.rows, explicit.columns, explicit.values, (size, size)),
            Matrix(root.rows, root.columns, root.values, (root.shape[0], size)),
        )

    def scaled(self, scale: Array) -> "Hessian":
        """diag(scale) · H · diag(scale)."""
        sides = Vector(scale)
        explicit, root = self.explicit.scaled(sides, sides), self.root.scaled(right=sides)
        return Hessian(self.diagonal * scale**2, explicit, root)

    def restricted(self, kept: Array) -> "Hessian":
        """The block of the marked unknowns, which nothing couples with the others."""
        if kept.all():
            return self
        rows = np.bincount(self.root.rows, kept[self.root.columns], self.root.shape[0]) > 0
        explicit, root = self.explicit.restricted(kept, kept), self.root.restricted(rows, kept)
        return Hessian(self.diagonal[kept], explicit, root)


class Smooth:
    """A sum of terms with Lipschitz gradients, over `size` unknowns."""

    def __init__(self, terms: Terms, size: int, values: Values) -> None:
        self.terms, self.size, self.values = terms, size, values
        self._parts = [
            (term, values.matrix(term.argument, size), values.vector(term.weight)) for term in terms
        ]

    def gradient(self, x: Vector) -> Vector:
        total = Vector.zeros(self.size)
        for term, A, w in self._parts:
            if term.function == LINEAR:
                total += A.scaled(left=w).values.scattered(A.columns, self.size)
                continue
            b = self.values.vector(term.argument)
            if term.function == PRODUCT:
                partners = np.arange(len(b)) ^ 1
                total += self._explicit @ x + A.T @ (w[term.groups] * b[partners])
            elif term.function == SQUARE:
                total += A.T @ (2 * w * (A @ x + b))
            else:
                assert term.function.gradient is not None
                tail = self.values.tail(term)
                slope = apply(term.function.gradient, Out(len(b)), A @ x + b, *tail)
                total += A.T @ (w[term.groups] * slope)
        return total

    @cached_property
    def ceiling(self) -> Hessian:
        """A bound from above on the Hessian, anywhere."""
        hessian = self.floor
        for term, A, w in self._parts:
            if not is_quadratic(term):
                assert term.function.smoothness is not None
                hessian += Hessian.gram(A, term.function.smoothness * w[term.groups])
        return hessian

    @cached_property
    def floor(self) -> Hessian:
        """The Hessian of the quadratic terms, which is a bound from below."""
        empty = Hessian.zero(self.size)
        hessian = Hessian(empty.diagonal, self._explicit, empty.root)
        for term, A, w in self._parts:
            if term.function == SQUARE:
                hessian += Hessian.gram(A, 2 * w)
        return hessian

    @cached_property
    def _explicit(self) -> Matrix:
        """The Hessian of the products w·y₁·y₂, in which each factor has one unknown."""
        for term, A, w in self._parts:
            if term.function == PRODUCT:
                first, second = A.columns[::2], A.columns[1::2]
                half = (w * (A.values[::2] * A.values[1::2])).stored()
                shape = self.size, self.size
                return Matrix(first, second, half, shape) + Matrix(second, first, half, shape)
        return Hessian.zero(self.size).explicit


def row_gram(A: Matrix, scale: Array, metric: Array) -> Hessian:
    """ÃÃᵀ for Ã = diag(√metric)·A·diag(scale): its eigenvalues are the σ²."""
    columns = Matrix(A.columns, A.rows, A.values, (len(scale), A.shape[0]))
    return Hessian.gram(columns, Vector(scale**2)).scaled(np.sqrt(metric))
