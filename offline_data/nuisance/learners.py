"""The learners that the nuisance models choose among, from the stiffest to the most flexible."""

import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from stagewise.core.utilities.arrays import Array
from stagewise.offline_data.nuisance import terms

Predict = Callable[[Array], Array]
PENALTIES = np.logspace(-5, 3, 17)  # for each patient; the evidence picks one
_STRENGTHS = (0.003, 0.03, 0.3, 3.0)  # scikit-learn's C, of which AIC picks one
_MOST_INTERACTIONS = 500  # beyond this, a linear model gives each arm only a level of its own
_BINS = 100
_BOOSTING_FROM = 300  # patients


class Learner(NamedTuple):
    """`fit(x, y, weights)` returns a prediction function."""

    name: str
    fit: Callable[[Array, Any, Array], Predict]
    costly: bool = False  # it is dropped as soon as it falls behind


def marginal_ridge(inputs: Array, targets: Array, penalties: Array, freedom: int) -> Array:
    """`[d, k]` ridge coefficients of `[n, k]` targets, which have `freedom` degrees of freedom.

    Each target gets the one of `penalties`, for each row, with the highest marginal likelihood.
    """
    return ridge_blocks([(inputs, targets)], penalties, freedom)[0][0]


def ridge_blocks(
    blocks: list[tuple[Array, Array]], penalties: Array, freedom: int
) -> tuple[list[Array], Array]:
    """`marginal_ridge` of several inputs and their targets, which share a penalty and a variance.

    It returns each block's coefficients, and each target's penalty against a sum over the rows.
    """
    penalties = sum(len(inputs) for inputs, _ in blocks) * penalties[:, None]
    left: Any = 0.0
    parts, complexity = [], 0.0
    for inputs, targets in blocks:
        wide = inputs.shape[1] > len(inputs)
        spectrum, rotation = np.linalg.eigh(inputs @ inputs.T if wide else inputs.T @ inputs)
        spectrum = spectrum.clip(min=0)
        projected = rotation.T @ (targets if wide else inputs.T @ targets)
        explained = ((spectrum if wide else 1) / (spectrum + penalties)) @ projected**2
        left += (targets**2).sum(axis=0) - explained
        complexity += np.log1p(spectrum / penalties).sum(axis=1, keepdims=True)
        parts.append((inputs.T if wide else None, rotation, projected, spectrum[:, None]))
    cost = freedom * np.log(np.maximum(left, 1e-12)) + complexity
    chosen, found = penalties[cost.argmin(axis=0), 0], []
    for back, rotation, projected, spectrum in parts:
        slopes = rotation @ (projected / (spectrum + chosen))
        found.append(slopes if back is None else back @ slopes)
    return found, chosen


def ridge(x: Array, y: Array, weights: Array, free: int = 0) -> Predict:
    """Least squares, with a penalty chosen by marginal likelihood on all but the first `free`."""
    root = np.sqrt(weights / weights.mean())[:, None]
    base = np.column_stack([np.ones(len(x)), x[:, :free]]) * root
    rest = np.column_stack([y, x[:, free:]]) * root
    through = np.linalg.solve(base.T @ base + 1e-6 * np.eye(free + 1), base.T @ rest)
    rest = rest - base @ through
    slopes = marginal_ridge(rest[:, 1:], rest[:, :1], PENALTIES, max(len(x) - free - 1, 0))[:, 0]
    level, *leading = through[:, 0] - through[:, 1:] @ slopes
    return lambda new: level + new @ np.concatenate([leading, slopes])


def regressors(
    arms: int = 0, arm_features: int = 0, boosting: bool = True, seed: int = 0
) -> list[Learner]:
    """For inputs that start with `arms` indicators and `arm_features` more, all left unshrunk."""
    free = arms + arm_features

    def expanded(x: Array) -> Array:
        if not 0 < (arms - 1) * (x.shape[1] - free) <= _MOST_INTERACTIONS:
            return x
        contrasts = x[:, 1:2] - x[:, :1] if arms == 2 else 2 * (x[:, :arms] - 1 / arms)
        return np.column_stack([x, (contrasts[:, :, None] * x[:, None, free:]).reshape(len(x), -1)])

    def linear(x: Array, y: Array, weights: Array) -> Predict:
        predict = ridge(expanded(x), y, weights, free)
        return lambda new: predict(expanded(new))

    def curved(x: Array, y: Array, weights: Array) -> Predict:
        chosen = terms.select(x, y[:, None], weights, free)
        extra = chosen(x)
        predict = ridge(np.column_stack([extra, expanded(x)]), y, weights, extra.shape[1] + free)
        return lambda new: predict(np.column_stack([chosen(new), expanded(new)]))

    def boosted(x: Array, y: Array, weights: Array) -> Predict:
        from sklearn.ensemble import HistGradientBoostingRegressor

        model = HistGradientBoostingRegressor(**_boosting(len(x), seed))
        return model.fit(coarsened(x), y, sample_weight=weights).predict

    found = [Learner("linear", linear), Learner("curves and products", curved)]
    return found + [Learner("boosted trees", boosted, costly=True)] * boosting


def classifiers(arms: int, boosting: bool = True, seed: int = 0) -> list[Learner]:
    """Each predicts `[n, arms]` probabilities."""
    strength: list[float] = []  # chosen on the first fit, and kept for the other folds

    def constant(x: Array, y: Any, weights: Array) -> Predict:
        counts = np.bincount(y, minlength=arms) + 0.5
        return lambda new: np.tile(counts / counts.sum(), (len(new), 1))

    def linear(x: Array, y: Any, weights: Array) -> Predict:
        if not strength:
            strength.append(_by_aic(x, y))
        return classify(_logistic(strength[0]), x, y, arms)

    def curved(x: Array, y: Any, weights: Array) -> Predict:
        chosen = terms.select(x, np.eye(arms)[y][:, arms == 2 :], weights, 0)
        if not (extra := chosen(x)).size:
            return constant(x, y, weights)
        centre, spread = extra.mean(axis=0), extra.std(axis=0) + 1e-12
        predict = classify(_logistic(_STRENGTHS[-1]), (extra - centre) / spread, y, arms)
        return lambda new: predict((chosen(new) - centre) / spread)

    def boosted(x: Array, y: Any, weights: Array) -> Predict:
        from sklearn.ensemble import HistGradientBoostingClassifier

        return classify(
            HistGradientBoostingClassifier(**_boosting(len(x), seed)), coarsened(x), y, arms
        )

    found = [Learner("constant", constant), Learner("logistic", linear)]
    found.append(Learner("curves and products", curved))
    return found + [Learner("boosted trees", boosted, costly=True)] * boosting


def coarsened(x: Array) -> Array:
    """Each column rounded to the nearest of a few of its quantiles.

    Boosting then splits halfway between them, so unrounded inputs go the same way. It also skips
    scikit-learn's own weighted binning, which takes far longer than the trees.
    """
    rounded = x.copy()
    for column, ordered in zip(rounded.T, np.sort(x, axis=0).T, strict=True):
        if np.count_nonzero(np.diff(ordered)) >= _BINS:
            levels = np.unique(ordered[np.linspace(0, len(x) - 1, _BINS).astype(int)])
            column[:] = levels[np.searchsorted((levels[1:] + levels[:-1]) / 2, column)]
    return rounded


def can_boost(patients: int) -> bool:
    """Whether there are enough patients for trees to be worth trying."""
    return patients >= _BOOSTING_FROM


def classify(model: Any, x: Array, y: Any, arms: int) -> Predict:
    """Fit a copy of a scikit-learn classifier. It then has a column for every arm, seen or not."""
    from sklearn.base import clone
    from sklearn.exceptions import ConvergenceWarning

    seen, fitted = np.unique(y), None
    if len(seen) > 1:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ConvergenceWarning)  # the held-out loss is the judge
            warnings.filterwarnings("ignore", "The number of unique classes")
            fitted = clone(model).fit(x, y)

    def predict(new: Array) -> Array:
        chances = np.zeros((len(new), arms))
        chances[:, seen] = 1 if fitted is None else fitted.predict_proba(new)
        return chances

    return predict


def _logistic(strength: float) -> Any:
    from sklearn.linear_model import LogisticRegression

    return LogisticRegression(C=strength, max_iter=200)


def _by_aic(x: Array, y: Any) -> float:
    spectrum, arms = np.linalg.svd(x - x.mean(axis=0), compute_uv=False) ** 2, int(y.max()) + 1
    best = (np.inf, _STRENGTHS[0])
    for strength in _STRENGTHS:
        chances = classify(_logistic(strength), x, y, arms)(x)
        curvature = spectrum * np.mean(chances * (1 - chances))
        freedom = (len(np.unique(y)) - 1) * np.sum(curvature / (curvature + 1 / strength))
        cost = freedom - np.log(chances[np.arange(len(y)), y] + 1e-300).sum()
        if cost > best[0]:
            break
        best = (cost, strength)
    return best[1]


def _boosting(patients: int, seed: int) -> dict[str, Any]:
    """Trees that grow with the data. Early stopping would cost a share of it, so there is none."""
    return {
        "max_iter": int(np.clip(2 * patients**0.5, 40, 150)),
        "max_leaf_nodes": int(np.clip(patients**0.5 / 2.5, 6, 40)),
        "min_samples_leaf": 8,
        "l2_regularization": 1.0,
        "early_stopping": False,
        "random_state": seed,
    }
