"""Terms of the normal form, batched: one `Term` holds every use of one function."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from tvopt.functions import LINEAR, NEG_LOG_DET, NONPOS, PSD, ZERO, Function
from tvopt.model.affine import Affine
from tvopt.model.indexing import expand_ranges
from tvopt.packing import Array

NOWHERE = -1  # no origin, or no multiplier to report


@dataclass(frozen=True, eq=False)
class Term:
    """Σ_g weight[g] · φ(argument[starts[g] : starts[g + 1]]; data[g]). A set has weight 1.

    `origins[g]` is the piece of the user's model that group g came from, and `targets[i]` is
    where the multiplier of row i is reported.
    """

    function: Function
    argument: Affine
    starts: Array
    weight: Affine
    data: tuple[Affine, ...]
    origins: Array
    targets: Array

    @classmethod
    def of(
        cls,
        function: Function,
        argument: Affine,
        sizes: Array | int = 1,
        *,
        weight: Affine | None = None,
        data: tuple[Affine, ...] = (),
        origins: Array | int = NOWHERE,
        targets: Array | int = NOWHERE,
    ) -> "Term":
        """`sizes` is the number of rows in each group, or in all of them."""
        if isinstance(sizes, np.ndarray):
            starts = np.r_[0, np.cumsum(sizes)]
        else:
            starts = np.arange(0, argument.size + 1, sizes)
        count = len(starts) - 1
        weight = Affine.constant(np.ones(count)) if weight is None else weight.flat
        origins, targets = np.full(count, origins), np.full(argument.size, targets)
        return cls(function, argument.flat, starts, weight, data, origins, targets)

    @classmethod
    def join(cls, terms: "list[Term]") -> "Term":
        if len(terms) == 1:
            return terms[0]
        return cls.of(
            terms[0].function,
            Affine.stack([term.argument for term in terms]),
            np.concatenate([term.sizes for term in terms]),
            weight=Affine.stack([term.weight for term in terms]),
            data=tuple(map(Affine.stack, zip(*(term.data for term in terms), strict=True))),
            origins=np.concatenate([term.origins for term in terms]),
            targets=np.concatenate([term.targets for term in terms]),
        )

    @property
    def count(self) -> int:
        return len(self.starts) - 1

    @cached_property
    def sizes(self) -> Array:
        return self.starts[1:] - self.starts[:-1]

    @cached_property
    def groups(self) -> Array:
        """The group of each row."""
        return np.repeat(np.arange(self.count), self.sizes)

    @cached_property
    def incidence(self) -> tuple[Array, Array]:
        """Pairs of a group and an unknown that it depends on."""
        rows, columns, _ = self.argument.pattern
        return rows if self.function.elementwise else self.groups[rows], columns

    @property
    def is_affine_constraint(self) -> bool:
        return self.function in (NONPOS, ZERO)

    @property
    def arrays(self) -> tuple[Affine, ...]:
        return self.argument, self.weight, *self.data

    @property
    def domain(self) -> "Term | None":
        """The set on which it is finite, unless that is everywhere."""
        if self.function.is_set:
            return self
        if self.function == NEG_LOG_DET:
            return Term.of(PSD, self.argument, self.sizes, origins=self.origins)
        if self.function.on_half_line:
            return Term.of(NONPOS, -self.argument, origins=self.origins)
        return None

    def touches(self, columns: Array) -> Array:
        """Which groups depend on an unknown that the mask marks."""
        groups, used = self.incidence
        return np.bincount(groups[columns[used]], minlength=self.count) > 0

    def __getitem__(self, groups: Array) -> "Term":
        """These groups, given as a mask or in a new order."""
        if groups.dtype == bool:
            if groups.all():
                return self
            groups = np.flatnonzero(groups)
        _, rows = expand_ranges(self.starts[groups], self.sizes[groups])
        return Term.of(
            self.function,
            self.argument[rows],
            self.sizes[groups],
            weight=self.weight[groups],
            data=tuple(each[groups] for each in self.data),
            origins=self.origins[groups],
            targets=self.targets[rows],
        )

    def on(self, argument: Affine) -> "Term":
        """The same term with another argument."""
        return replace(self, argument=argument)


Choice = Callable[[Term], Array | bool]


class Terms:
    """A sum of terms. A method's split is a choice of which groups go where."""

    def __init__(self, terms: Iterable[Term] = ()) -> None:
        batches = defaultdict(list)
        for term in terms:
            if term.count:
                batches[term.function].append(term)
        self._terms = {function: Term.join(batch) for function, batch in batches.items()}

    def __iter__(self) -> Iterator[Term]:
        return iter(self._terms.values())

    def __len__(self) -> int:
        return len(self._terms)

    def __add__(self, other: Iterable[Term]) -> "Terms":
        return Terms([*self, *other])

    def get(self, function: Function) -> Term | None:
        return self._terms.get(function)

    def where(self, choice: Choice) -> "Terms":
        masks = ((term, np.full(term.count, choice(term))) for term in self)
        return Terms(term[mask] for term, mask in masks if mask.any())

    def split(self, choice: Choice) -> tuple["Terms", "Terms"]:
        """The groups that are chosen, and the others."""
        masks = {term: np.full(term.count, choice(term)) for term in self}
        return self.where(masks.__getitem__), self.where(lambda term: ~masks[term])

    def split_on(self, columns: Array) -> tuple["Terms", "Terms"]:
        """What depends on the marked unknowns, and the rest. Linear terms are cut in two."""
        linear = self.get(LINEAR)
        cut = [linear.on(linear.argument.only(side)) for side in (columns, ~columns) if linear]
        terms = self.where(lambda term: term.function != LINEAR) + cut
        return terms.with_unknowns().split(lambda term: term.touches(columns))

    def with_unknowns(self) -> "Terms":
        return self.where(lambda term: np.bincount(term.incidence[0], minlength=term.count) > 0)

    def unreported(self) -> "Terms":
        """The same terms, with no place for their multipliers."""
        return Terms(replace(term, targets=np.full_like(term.targets, NOWHERE)) for term in self)

    def renumbered(self, columns: Array) -> "Terms":
        return Terms(term.on(term.argument.renumbered(columns)) for term in self)

    def restricted(self, columns: Array) -> "Terms":
        """With the marked unknowns, which are all that the terms use, numbered from 0."""
        return self if columns.all() else self.renumbered(np.cumsum(columns) - 1)

    def columns(self, size: int) -> Array:
        """Which of `size` unknowns are used."""
        used = np.zeros(size, dtype=bool)
        for term in self:
            used[term.incidence[1]] = True
        return used

    @property
    def origins(self) -> Array:
        found = np.unique(np.concatenate([[NOWHERE], *(term.origins for term in self)]))
        return found[1:]

    @property
    def arrays(self) -> list[Affine]:
        return [each for term in self for each in term.arrays]

    @property
    def coefficients(self) -> list[Affine]:
        """What curvature and factorizations depend on: matrices, and weights of curved terms."""
        curved = [term for term in self if term.function != LINEAR]
        weights = [term.weight for term in curved if term.function.smoothness is not None]
        return [term.argument.linear for term in curved] + weights
