"""Regressions and classifiers on the nuisance models' terms, as the tensors that a twin holds."""

import warnings

import numpy as np
import torch
from torch import Tensor

from stagewise.core.distributions import normal_quantile
from stagewise.envs.twins.parts import WIDEST_SCORE, Formula, residual
from stagewise.offline_data.nuisance import terms

_SHIELDED = 2  # rows at each end of a range, whose values no twin holds
_QUANTILES, _DRAWS = 57, 100_000  # of a residual; and the scores over which its mean is taken
_MOST_CELLS = 120_000  # of the inputs that terms are picked on; their slopes have all the rows
_STRENGTH = 30.0  # scikit-learn's C. The terms have passed a test, so they are hardly shrunk.
_NEVER = -40.0  # the logit of a class that the log lacks


def range_of(values: Tensor) -> tuple[Tensor, Tensor]:
    """The least and the greatest along the first axis, but for the few most extreme rows."""
    place = 1 + min(_SHIELDED, (len(values) - 1) // 2)
    low, high = (values.topk(place, 0, largest).values[-1] for largest in (False, True))
    return low, high


def quantiles_of(residuals: Tensor) -> Tensor:
    """For `residual`, whose draws then have a mean of 0."""
    chances = torch.special.ndtr(torch.linspace(-WIDEST_SCORE, WIDEST_SCORE, _QUANTILES))
    bounded = residuals.clamp(*range_of(residuals)).numpy()
    found = torch.from_numpy(np.quantile(bounded, chances)).float()
    scores = normal_quantile((torch.arange(_DRAWS) + 0.5) / _DRAWS)
    return found - residual(found, scores).double().mean().float()


def lines(inputs: Tensor, columns: range) -> Formula:
    """A formula that is yet to be given its slopes, with a straight term in each of `columns`."""
    low, high = range_of(inputs)
    picked: list[terms.Term] = [((column, "line", 0.0),) for column in columns]
    return _unfitted(terms.Terms(picked, *(p.numpy() for p in (inputs.mean(dim=0), low, high))))


def _unfitted(chosen: terms.Terms) -> Formula:
    """Each shape is a clamp, and a square is two lines. A factor of 1 fills the table."""
    rows = []
    for term in chosen.picked or [()]:
        factors = []
        for column, shape, offset in term:
            knot = chosen.centre[column] + offset
            low, high = chosen.low[column] - knot, chosen.high[column] - knot
            ends = {"above": (0, high), "below": (low, 0)}.get(shape, (low, high))
            factors += [(column, knot, *ends)] * (2 if shape == "square" else 1)
        rows.append(factors)
    width = max(1, *map(len, rows))
    table = np.array([row + [(0, 0, 1, 1)] * (width - len(row)) for row in rows], np.float32)
    columns, knots, lows, highs = torch.from_numpy(table).permute(2, 1, 0).contiguous()
    return Formula(columns.long(), knots, lows, highs, torch.zeros(len(rows), 1), torch.zeros(1))


def _selected(inputs: Tensor, responses: Tensor, weights: Tensor, kept: int) -> Formula:
    low, high = range_of(inputs)
    some = torch.from_numpy(np.random.default_rng(0).permutation(len(inputs)))
    some = some[: _MOST_CELLS // inputs.shape[1]]
    parts = (inputs[some].clamp(low, high), responses[some], weights[some])
    x, y, by_row = (part.double().numpy() for part in parts)
    chosen = terms.select(x, y, by_row, kept)._replace(low=low.numpy(), high=high.numpy())
    varying = [column for column in range(kept) if chosen.high[column] > chosen.low[column]]
    leading: list[terms.Term] = [((column, "line", 0.0),) for column in varying]
    return _unfitted(chosen._replace(picked=leading + chosen.picked))


def standardised(values: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """`[n, k]` in float64, with the centres and the spreads that were taken out."""
    centre, spread = values.double().mean(dim=0), values.double().std(dim=0, correction=0)
    spread = spread.where(spread > 0, 1)
    return (values - centre) / spread, centre, spread


def with_slopes(formula: Formula, inputs: Tensor, slopes: Tensor, level: Tensor) -> Formula:
    """Given for its terms as they are `standardised` on these inputs."""
    _, centre, spread = standardised(formula.terms(inputs))
    slopes = slopes / spread[:, None]
    return formula._replace(slopes=slopes.float(), level=(level - centre @ slopes).float())


def regression(inputs: Tensor, y: Tensor, kept: int = 0, weights: Tensor | None = None) -> Formula:
    """Least squares, of `[n]` or `[n, outputs]`. The first `kept` inputs are always in it."""
    weights = torch.ones(len(y)).double() if weights is None else weights
    formula = _selected(inputs, y := y.reshape(len(y), -1), weights, kept)
    x = torch.nn.functional.pad(standardised(formula.terms(inputs))[0], (1, 0), value=1.0)
    root = weights.sqrt()[:, None]
    fitted = np.linalg.lstsq((x * root).numpy(), (y * root).numpy(), rcond=1e-5)[0]
    level, slopes = torch.from_numpy(fitted[0]), torch.from_numpy(fitted[1:])
    return with_slopes(formula, inputs, slopes, level)


def classification(inputs: Tensor, y: Tensor, classes: int, kept: int = 0) -> Formula:
    """Multinomial logistic regression, with a logit for each class."""
    from sklearn.exceptions import ConvergenceWarning
    from sklearn.linear_model import LogisticRegression

    seen = y.unique()
    responses = (y[:, None] == seen[int(len(seen) == 2) :]).double()
    formula = _selected(inputs, responses, torch.ones(len(y)), kept)
    slopes = torch.zeros(len(formula.slopes), classes).double()
    level = torch.full((classes,), _NEVER).double().index_fill(0, seen, 0)
    if len(seen) > 1:
        x = standardised(formula.terms(inputs))[0].numpy()
        with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
            model = LogisticRegression(C=_STRENGTH, max_iter=200).fit(x, y.numpy())
        fitted = seen[-len(model.coef_) :]  # of two classes, the first has the logit 0
        slopes[:, fitted], level[fitted] = map(torch.from_numpy, (model.coef_.T, model.intercept_))
    return with_slopes(formula, inputs, slopes, level)
