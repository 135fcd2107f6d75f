"""Random score functions f(X), whose sign is the optimal treatment."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from stagewise.envs.problems.paper_settings import PaperSettings


class _Transform(NamedTuple):
    apply_in_place: Callable[[Tensor], Tensor]
    mean: float  # moments under a standard normal, so no patient depends on the rest of the batch
    variance: float
    odd: bool


_TRANSFORMS = (
    _Transform(lambda x: x, 0.0, 1.0, True),
    _Transform(torch.Tensor.square_, 1.0, 2.0, False),
    _Transform(lambda x: x.pow_(3), 0.0, 15.0, True),
    _Transform(torch.Tensor.atan_, 0.0, 0.449701, True),
    _Transform(torch.Tensor.sign_, 0.0, 1.0, True),
)


class Rule(NamedTuple):
    """f(X) = offset + coefficients . terms, a term being a factor or a product of factors.

    A factor is a transformed covariate. Factors are sorted by transform, so that each transform is
    one operation on adjacent rows.
    """

    columns: Tensor  # [factors] the covariate in each factor
    counts: tuple[int, ...]  # how many factors use each transform
    products: Tensor | None  # [terms, 3] factor numbers; one past the last stands for 1
    coefficients: Tensor
    threshold: Tensor  # minus the offset; torch would make a tensor of a number at every use

    def __call__(self, covariates: Tensor) -> Tensor:
        return self._sum(covariates) - self.threshold

    def decide(self, covariates: Tensor) -> Tensor:
        """Treatment 1 where f(X) > 0, else 0."""
        return self._sum(covariates).gt_(self.threshold).long()

    def padded(self, counts: tuple[int, ...], terms: int) -> "Rule":
        """The same function with so many factors of each transform, and so many products."""
        starts = np.cumsum([0, *counts])
        own = [start + np.arange(count) for start, count in zip(starts, self.counts, strict=False)]
        places = torch.from_numpy(np.concatenate([*own, starts[-1:]]))
        columns = torch.zeros(starts[-1], dtype=torch.long).index_copy(0, places[:-1], self.columns)
        if self.products is None:
            spread = torch.zeros(starts[-1]).index_copy(0, places[:-1], self.coefficients)
            return Rule(columns, counts, None, spread, self.threshold)
        spare = terms - len(self.products)
        products = torch.nn.functional.pad(places[self.products], (0, 0, 0, spare))
        coefficients = torch.nn.functional.pad(self.coefficients, (0, spare))
        return Rule(columns, counts, products, coefficients, self.threshold)

    def _sum(self, covariates: Tensor) -> Tensor:
        terms = covariates.T.index_select(0, self.columns)
        for transform, rows in zip(_TRANSFORMS, terms.split_with_sizes(self.counts), strict=True):
            transform.apply_in_place(rows)
        if self.products is not None:
            terms = torch.cat([terms, torch.ones_like(terms[:1])])[self.products].prod(dim=1)
        return torch.mv(terms.T, self.coefficients)


def of_one_shape(rules: list[Rule]) -> list[Rule]:
    """The rules padded alike, so that their stages can share a kernel."""
    counts = tuple(np.max([rule.counts for rule in rules], axis=0).tolist())
    terms = max(len(rule.coefficients) for rule in rules)
    return [rule.padded(counts, terms) for rule in rules]


def draw_linear(covariates: int, rng: np.random.Generator) -> NDArray[np.float64]:
    """N(0, 1) coefficients on 5 to 20 random covariates, and zero on the rest."""
    size = rng.integers(min(5, covariates), min(20, covariates), endpoint=True)
    coefficients = np.zeros(covariates)
    coefficients[rng.choice(covariates, size, replace=False)] = rng.normal(size=size)
    return coefficients


def draw_rule(settings: PaperSettings, rng: np.random.Generator) -> Rule:
    """One stage's rule, of the form that the settings name."""
    if settings.rule == "linear":
        coefficients = draw_linear(settings.covariates, rng)
        columns = np.flatnonzero(coefficients)
        return _assemble([(0, int(column)) for column in columns], coefficients[columns])
    if settings.terms == "product":
        return _draw_products(settings.covariates, rng)
    return _draw_sums(settings, rng)


def _draw_term(
    covariates: int, most: int, distinct: bool, rng: np.random.Generator
) -> list[tuple[int, int]]:
    """The (transform, covariate) factors of one term."""
    size = rng.integers(1, min(most, covariates), endpoint=True)
    transforms = rng.choice(len(_TRANSFORMS), size, replace=not distinct)
    return list(zip(transforms, rng.choice(covariates, size, replace=False), strict=True))


def _draw_sums(settings: PaperSettings, rng: np.random.Generator) -> Rule:
    signs = rng.choice([-1.0, 1.0], settings.covariates + 1)  # the last is the whole rule's
    if not settings.random_signs:
        signs = np.abs(signs)
    factors, coefficients, offset = [], [], 0.0
    for _ in range(rng.integers(10, 15, endpoint=True)):
        term = _draw_term(settings.covariates, 2, True, rng)
        scale = signs[-1] / np.sqrt(sum(_TRANSFORMS[kind].variance for kind, _ in term))
        for kind, column in term:
            coefficients.append(scale * (signs[column] if _TRANSFORMS[kind].odd else 1.0))
            offset -= scale * _TRANSFORMS[kind].mean
        factors += term
    return _assemble(factors, np.array(coefficients), float(offset))


def _draw_products(covariates: int, rng: np.random.Generator) -> Rule:
    count = rng.integers(5, 20, endpoint=True)
    terms = [_draw_term(covariates, 3, False, rng) for _ in range(count)]
    factors = sorted({factor for term in terms for factor in term})
    products = [[*map(factors.index, term), *[len(factors)] * (3 - len(term))] for term in terms]
    return _assemble(factors, np.ones(len(factors)))._replace(
        products=torch.tensor(products),
        coefficients=torch.from_numpy(rng.normal(size=count)).float(),
    )


def _assemble(
    factors: list[tuple[int, int]], coefficients: NDArray[np.float64], offset: float = 0.0
) -> Rule:
    kinds, columns = np.array(factors).T
    order = np.argsort(kinds, kind="stable")
    counts = tuple(np.bincount(kinds, minlength=len(_TRANSFORMS)).tolist())
    sorted_coefficients = torch.from_numpy(coefficients[order]).float()
    threshold = torch.tensor(-offset, dtype=torch.float32)
    return Rule(torch.from_numpy(columns[order]), counts, None, sorted_coefficients, threshold)
