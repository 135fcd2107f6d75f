"""What an analysis of real data can and cannot conclude."""

import numpy as np

from stagewise.core.utilities.notes import Topic, about
from stagewise.evaluation.analysis.comparison import Comparison
from stagewise.evaluation.estimators.checks import RELIABLE_FROM, propensity_doubts
from stagewise.evaluation.estimators.fitted_log import FittedLog
from stagewise.offline_data import Cohort, Dataset
from stagewise.offline_data.nuisance.crossfit import Rows

FEWEST_EFFECTIVE = 10  # effective patients below which a weighted value is an anecdote
_RARE, _RARE_SHARE = 0.1, 0.1  # a chance, relative to a uniform one; and the share that may be so
_SELDOM_SEEN = 0.1  # a chance of having an outcome, below which weighting cannot be trusted
_FILLED_SHARE, _DRIVES_FROM = 0.03, 2.5  # of a confounder's cells; and its t statistic
_SEPARATES = 0.47  # from an area of 0.5 under the ROC curve
_FEWEST_EVENTS, _FEWEST_CLUSTERS = 10, 10
_FOLLOWED = 0.85  # the mean censoring weight, which should be 1
_ABOUT_REGIMES = {  # the gravest first
    Topic.NO_EVIDENCE: "want a treatment that the table never gave to such patients",
    Topic.RARELY_GIVEN: "often want a treatment that such patients almost never got",
    Topic.WEIGHTS_OFF: "have weights that do not average 1, so the propensities may be wrong",
    Topic.FEW_CLUSTERS: "were followed in very few clusters",
}


def cautions(
    comparison: Comparison, fitted_log: FittedLog, data: Dataset, partial: list[str], cohort: Cohort
) -> list[str]:
    """Plain reasons to distrust the figures, the gravest first.

    What may make every figure wrong comes before what touches some regimes, and bias before noise.
    `partial` are the confounders that are partly missing.
    """
    found = [*cohort.cautions]
    if leaks := _reveal_treatment(data):
        found.append(
            f"The treatment can almost be read off {', '.join(leaks)}. If that measures the "
            "treatment rather than preceding it, leave it out of the covariates."
        )
    found += propensity_doubts(fitted_log)
    staying, weights = (part.prod(axis=1) for part in fitted_log.retention[:2])
    if (staying < _SELDOM_SEEN).mean() > 0.02 or (
        cohort.durations is not None and weights.mean() < _FOLLOWED
    ):
        said = (
            "Some kinds of patient almost never have an outcome, so weighting cannot stand in for "
            "them: the estimates may be biased."
        )
        has_until = not cohort.layout.per_stage and (cohort.layout.event or cohort.layout.censored)
        found.append(f"{said} Try an earlier --until." if has_until else said)
    if partial:
        found.append(
            f"The treatment depends on {', '.join(partial)}, which is partly missing. If the "
            "clinician knew the missing values, confounding remains and the estimates are biased."
        )
    return [*found, *_overlap(fitted_log), *_support(comparison), *_scarcity(cohort)]


def _scarcity(cohort: Cohort) -> list[str]:
    found, seen = [], cohort.outcome[~np.isnan(cohort.outcome)]
    seen = cohort.outcome[~cohort.censored] if cohort.censored is not None else seen
    if (
        events := len(seen) - np.unique(seen, return_counts=True)[1].max(initial=0)
    ) < _FEWEST_EVENTS:
        found.append(
            f"Only {events} patients had an event, or any outcome but the commonest. The table "
            "says little about which treatment is better."
        )
    if cohort.clusters is not None and (count := cohort.clusters.max() + 1) < _FEWEST_CLUSTERS:
        found.append(f"With only {count} clusters, the intervals are rough.")
    return found


def _support(comparison: Comparison) -> list[str]:
    sizes, found = comparison.summary.set_index("regime")["effective_size"].iloc[1:], []
    if thin := list(sizes.index[sizes < FEWEST_EFFECTIVE]):
        found.append(
            f"Fewer than {FEWEST_EFFECTIVE} effective patients followed {', '.join(thin)}. The "
            f"data cannot support a conclusion about these: their values rest on a few people or "
            f"on the outcome model."
        )
    if few := list(sizes.index[(sizes >= FEWEST_EFFECTIVE) & (sizes < RELIABLE_FROM)]):
        found.append(
            f"Fewer than {RELIABLE_FROM} effective patients followed {', '.join(few)}: those "
            "intervals may be too narrow."
        )
    for topic, words in _ABOUT_REGIMES.items():
        names = [
            name
            for name, own in comparison.doubts.items()
            if about(own, topic) and name not in thin
        ]
        if names:
            found.insert(
                len(found) - bool(few),
                f"Do not rely on the intervals of {', '.join(names)}. These regimes {words}.",
            )
    return found


def _overlap(fitted_log: FittedLog) -> list[str]:
    log, chances, data = fitted_log.log, fitted_log.treatment_chances, fitted_log.data
    choices, found = log.available.sum(axis=2), []
    if chances is not None and (choices > 1).any():
        rare = (log.available & (chances * choices[..., None] < _RARE)).any(axis=2)
        if (share := rare[choices > 1].mean()) > _RARE_SHARE:
            found.append(
                f"Overlap is poor: in {share:.0%} of decisions a treatment was hardly ever given."
            )
    offered = data.mask if data.allowed is None else data.mask & (data.allowed.sum(dim=2) > 1)
    for stage in range(data.horizon):
        given = data.actions[offered[:, stage], stage]
        if len(given) >= FEWEST_EFFECTIVE and len(given.unique()) == 1:
            found.append(
                f"All {len(given):,} patients with a choice at stage {stage + 1} got the same "
                "treatment, so positivity fails for a regime that would give them another."
            )
    return found


def partly_missing_confounders(data: Dataset, gaps: Rows) -> list[str]:
    """Covariates with gaps that, where they are known, predict the treatment beyond the others."""
    decided, found = data.available().sum(dim=2).numpy() > 1, []
    x, gaps = data.covariates.double().numpy()[decided], gaps[decided]
    given, stages = (
        np.eye(data.arms)[data.actions.numpy()[decided]],
        np.eye(data.horizon)[decided.nonzero()[1]],
    )
    for column in np.flatnonzero(gaps.mean(axis=0) > _FILLED_SHARE) if len(x) else ():
        known = ~gaps[:, column]
        own = x[known, column] - x[known, column].sum() / max(known.sum(), 1)
        others = np.column_stack([stages, np.delete(x, column, axis=1)])[known]
        parts = np.column_stack([own, own**2, given[known]])
        parts -= others @ np.linalg.lstsq(others, parts)[0]
        pulls = parts[:, :2, None] * parts[:, None, 2:]
        if (
            np.abs(pulls.sum(axis=0)) > _DRIVES_FROM * np.sqrt((pulls**2).sum(axis=0)) + 1e-9
        ).any():
            found.append(data.covariate_names[column])
    return found


def _reveal_treatment(data: Dataset) -> list[str]:
    """Covariates that alone separate a treatment from the others, by the area under the ROC."""
    from scipy.stats import rankdata

    available, found = data.available(), np.zeros(len(data.covariate_names), np.bool_)
    for arm in range(1, data.arms):
        rows = available[:, :, arm] & (available.sum(dim=2) > 1)
        treated = data.actions[rows].numpy() == arm
        if min(treated.sum(), (~treated).sum()) >= FEWEST_EFFECTIVE:
            ranks = rankdata(data.covariates[rows].numpy(), axis=0)
            found |= np.abs(ranks[treated].mean(0) - ranks[~treated].mean(0)) > _SEPARATES * len(
                ranks
            )
    return np.compress(found, data.covariate_names).tolist()
