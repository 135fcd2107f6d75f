"""A cohort as the agents and the estimators get it."""

from typing import NamedTuple

import numpy as np

from stagewise.evaluation.analysis.sample import Sample
from stagewise.evaluation.estimators.fitted_log import FittedLog
from stagewise.offline_data import Cohort, Dataset, Preparation
from stagewise.offline_data.nuisance.crossfit import Rows
from stagewise.offline_data.nuisance.log import FOLDS


class Prepared(NamedTuple):
    """What an analysis works on."""

    preparation: Preparation
    data: Dataset  # as the agents get it
    gaps: Rows  # [n, T, p] the cells that were filled
    fitted_log: FittedLog
    sample: Sample


def prepare(cohort: Cohort, seed: int) -> Prepared:
    """The estimators' models also see what may confound, but is no part of a rule.

    That is whether each value was filled, and any sampling weight. A missing outcome counts as
    censored at the start of the patient's last stage.
    """
    preparation = Preparation.fit(cohort, seed)  # it looks at no outcome but the worst
    data, gaps, missing = (
        preparation.apply(cohort),
        preparation.gaps(cohort),
        np.isnan(cohort.outcome),
    )
    more = {
        f"whether {name} is missing": gaps[:, :, k]
        for k, name in enumerate(data.covariate_names)
        if gaps[:, :, k].any()
    }
    if cohort.weights is not None:
        more["the sampling weight"] = np.log(cohort.weights)[:, None] * cohort.mask
    seen = data.replace(
        covariates=np.dstack([data.covariates.numpy(), *more.values()]),
        covariate_names=[*data.covariate_names, *more],
        censored=missing if cohort.censored is None else missing | cohort.censored,
        rewards=None,  # with those, the models would see only the latest stage
    )
    fitted_log = FittedLog(seen, folds=FOLDS, seed=seed, clusters=cohort.clusters)
    unseen = fitted_log.log.censored.any(axis=1)
    sample = Sample.of(cohort, np.where(unseen, np.nan, data.outcome.numpy()))
    return Prepared(preparation, data, gaps, fitted_log, sample)
