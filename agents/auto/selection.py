"""Comparing the candidates for arms on held-out patients."""

import numpy as np
from torch import Tensor

from stagewise.agents.auto.candidates import IMITATION
from stagewise.agents.auto.evidence import Report
from stagewise.agents.auto.weighing import at_least, chances_of_best
from stagewise.agents.base import Agent
from stagewise.agents.bootstrapping.spibb import bootstrapped
from stagewise.agents.history import prognosis
from stagewise.agents.training import Training
from stagewise.agents.valuation import CAUTION, error_of_gain, regime_outcomes
from stagewise.core.errors import StagewiseError
from stagewise.offline_data import Dataset

_LEAST_CHANCE = 0.01  # of being the best, below which a candidate gets no more folds
_LEAST_WEIGHT = 0.1  # below it, a candidate is not worth fitting and rolling out
_CLEARLY = 2.5  # standard errors
_ENOUGH = 4000  # held-out patients, after whom more folds are not worth their fits


def weights_in_vote(
    training: Training,
    data: Dataset,
    agents: dict[str, Agent],
    report: Report,
    fold: Tensor,
    seed: int,
) -> dict[str, float]:
    """The weights of the candidates that remain, after each has had the same folds."""
    chosen = {name: data.actions.T.clone() for name in agents}
    explained, unit = prognosis(training), 1 / (training.outcome_scale or 1)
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
        logged, doubts = (training.outcome.numpy() - explained)[seen], {}
        for name, own in terms.items():
            value = training.outcome_mean + float(own.mean() + explained.mean()) * unit
            doubts[name] = error_of_gain(training, chosen[name], own, logged, seen)
            report[name] |= {"value": value, "stderr": doubts[name] * unit, "folds": held + 1}
        if {"tabular", IMITATION} <= terms.keys() and _planner_is_floor(report):
            del terms[IMITATION]
        gain = max(float((own - logged).mean()) for own in terms.values())
        stake = max(gain, float(np.median(list(doubts.values())))) or 1
        cautious = {name: own - CAUTION * doubts[name] for name, own in terms.items()}
        chances = chances_of_best(cautious, stake, training.info["propensities"], seed)
        for name in chances.keys() - at_least(_LEAST_CHANCE, chances):
            del chosen[name]
        if len(chosen) == 1 or seen.sum() >= _ENOUGH:
            break
    return at_least(_LEAST_WEIGHT, chances)


def _planner_is_floor(report: Report) -> bool:
    """Whether `tabular` stands in for behaviour cloning, as the candidate to fall back on.

    Its own pessimism keeps it near the log, so it does until the clone is shown to be better.
    """
    planner, clone = report["tabular"], report[IMITATION]
    error = np.hypot(planner["stderr"], clone["stderr"])
    return bool(clone["value"] - planner["value"] < _CLEARLY * error)
