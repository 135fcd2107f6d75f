"""The race between candidates for arms, on held-out patients."""

import numpy as np
from torch import Tensor

from stagewise.agents.auto.candidates import IMITATION
from stagewise.agents.auto.evidence import Report
from stagewise.agents.base import Agent
from stagewise.agents.bootstrapping.spibb import bootstrapped
from stagewise.agents.history import prognosis
from stagewise.agents.training import Training
from stagewise.agents.valuation import CAUTION, error_of_gain, regime_outcomes, stderr
from stagewise.core.errors import StagewiseError
from stagewise.core.seeding import derive_seed
from stagewise.core.utilities.arrays import Array
from stagewise.offline_data import Dataset

_HOPELESS = 2.5  # standard errors behind the leader, at which a candidate gets no more folds
_LEAST_WEIGHT = 0.1  # below it, a candidate is not worth fitting and rolling out
_ENOUGH = 4000  # held-out patients, after whom more folds are not worth their fits
_DRAWS = 2000


def race(
    training: Training,
    data: Dataset,
    agents: dict[str, Agent],
    report: Report,
    fold: Tensor,
) -> dict[str, Array]:
    """The remaining candidates' held-out value terms, after each has had the same folds."""
    chosen = {name: data.actions.T.clone() for name in agents}
    explained, terms = prognosis(training), {}
    for held in fold.unique().tolist():
        train, test = data.subset(fold != held), data.subset(fold == held)
        for name in list(chosen):
            try:
                policy = bootstrapped(agents[name].fit(train), training.bounds)
                chosen[name][:, fold == held] = policy.recommend(test).T.clamp(min=0)
            except StagewiseError as error:
                report[name]["left out"] = str(error)
                del chosen[name]
        if not chosen:
            raise StagewiseError(f"No candidate can take this log: {report}.")
        seen = (fold <= held).numpy()
        terms = {
            name: regime_outcomes(training, own, explained, seen) for name, own in chosen.items()
        }
        unit, logged = (
            1 / (training.outcome_scale or 1),
            (training.outcome.numpy() - explained)[seen],
        )
        for name, own in terms.items():
            value = training.outcome_mean + float(own.mean() + explained.mean()) * unit
            doubt = error_of_gain(training, chosen[name], own, logged, seen)
            report[name] |= {"value": value, "stderr": doubt * unit, "folds": held + 1}
            terms[name] = own - CAUTION * doubt
        if {"tabular", IMITATION} <= terms.keys() and _planner_is_floor(report):
            del terms[IMITATION]
        leader = max(terms.values(), key=np.mean)
        for name, own in list(terms.items()):
            if (leader - own).mean() > _HOPELESS * stderr(leader - own) + 1e-9:
                del chosen[name], terms[name]
        if len(chosen) == 1 or seen.sum() >= _ENOUGH:
            break
    return terms


def _planner_is_floor(report: Report) -> bool:
    """Whether `tabular` stands in for behaviour cloning, as the candidate to fall back on.

    Its own pessimism keeps it near the log, so it does until the clone is shown to be better.
    """
    planner, clone = report["tabular"], report[IMITATION]
    error = np.hypot(planner["stderr"], clone["stderr"])
    return bool(clone["value"] - planner["value"] < _HOPELESS * error)


def chances_of_best(terms: dict[str, Array], seed: int) -> dict[str, float]:
    """How often each candidate's mean is the highest, under the means' joint normal error."""
    values = np.stack(list(terms.values()))
    covariance = np.atleast_2d(np.cov(values)) / values.shape[1] + 1e-14 * np.eye(len(values))
    noise = np.random.default_rng(derive_seed(seed, "weights")).normal(size=(len(values), _DRAWS))
    draws = values.mean(axis=1)[:, None] + np.linalg.cholesky(covariance) @ noise
    shares = np.bincount(draws.argmax(axis=0), minlength=len(values)) / _DRAWS
    shares *= shares >= min(_LEAST_WEIGHT, shares.max())
    return {
        name: float(share / shares.sum())
        for name, share in zip(terms, shares, strict=True)
        if share
    }
