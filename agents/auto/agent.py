"""The agent `auto`. It is this project's own method, not the paper's."""

import warnings
from dataclasses import dataclass
from typing import Annotated, Any, Literal

import numpy as np
import torch
from torch import Tensor

from stagewise.agents.auto.candidates import IMITATION, candidates, dose_candidates
from stagewise.agents.auto.policy import EnsemblePolicy, typical_margins
from stagewise.agents.base import Agent
from stagewise.agents.dosing.training import DoseTraining
from stagewise.agents.dosing.valuation import dose_gains, held_out_doses
from stagewise.agents.history import prognosis
from stagewise.agents.policies.fitted import FittedPolicy, prefixed
from stagewise.agents.registry import register
from stagewise.agents.training import Training
from stagewise.agents.valuation import regime_outcomes
from stagewise.core.errors import PositivityWarning, StagewiseError
from stagewise.core.policy import logged_observations
from stagewise.core.seeding import assign_folds, derive_seed
from stagewise.core.utilities.arrays import Array
from stagewise.core.utilities.options import Between
from stagewise.offline_data import Dataset

_HOPELESS = 2.5  # standard errors behind the leader, at which a candidate gets no more folds
# Standard errors of its gain over the log that are taken from a candidate's value. One that strays
# where the log says little must then earn its place, and the log's own policy is the floor.
_CAUTION = 1.5
_LEAST_WEIGHT = 0.1  # below it, a candidate is not worth fitting and rolling out
_ENOUGH = 4000  # held-out patients, after whom more folds are not worth their fits
_DRAWS = 2000
_FEWEST = 5  # patients for each fold; with fewer, nothing can be compared


@register("auto")
@dataclass(frozen=True, kw_only=True)
class Auto(Agent):
    """Try unlike learners on held-out patients, and let the likeliest best ones vote.

    Each candidate's value is estimated stage by stage, without multiplying importance weights. Its
    weight is the chance that it is the best, given those estimates and their joint errors. The
    candidates with some weight are refitted on everyone. `policy.info["candidates"]` has the
    evidence, and `policy.info["reason"]` a summary. See docs/auto.md.

    Attributes:
        history: it is always `current`, since each candidate has its own.
        folds: the number of folds of patients in the race between the candidates.
    """

    history: Literal["current"] = "current"
    folds: Annotated[int, Between(2, 20, "a whole number from 2 to 20")] = 4

    _tags = Agent._tags.but(
        doses=True, origin="project", imports=("sklearn.ensemble", "torch._dynamo")
    )

    def _fit(self, training: Training) -> FittedPolicy:
        # Every candidate and fold is given the same propensities, whether logged or estimated here.
        data = training.data.replace(propensities=training.propensities.T)
        shared = {name: getattr(self, name) for name in ("feedback", "seed", "device")}
        agents, report = candidates(training, shared)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", PositivityWarning)  # said once, for the whole log
            weights = {next(iter(agents)): 1.0}
            if len(data) >= _FEWEST * self.folds:
                weights = _weights(self._race(training, data, agents, report), self.seed)
            members = [agents[name].fit(data) for name in weights]
        for name, entry in report.items():
            entry["weight"] = weights.get(name, 0.0)
        training.info |= {
            "chosen": max(weights, key=lambda name: weights[name]),
            "candidates": report,
        }
        training.info["reason"] = _reason(report, weights, float(training.raw_outcome.mean()))
        units = [typical_margins(_scores(member, data), training.decided) for member in members]
        tensors = {"weights": torch.tensor(list(weights.values())), "units": torch.stack(units)}
        for number, member in enumerate(members):
            tensors |= prefixed(f"{number}/", member._tensors)
        listed = [[member._kind, member._config] for member in members]
        return training.policy(EnsemblePolicy, tensors, members=listed)

    def _fit_doses(self, training: DoseTraining) -> FittedPolicy:
        """Doses cannot vote, so the candidate with the best cautious value is refitted alone."""
        shared = {name: getattr(self, name) for name in ("feedback", "seed", "device")}
        agents, report = dose_candidates(training, shared)
        chosen, unit = next(iter(agents)), 1 / (training.outcome_scale or 1)
        if len(training.data) >= _FEWEST * self.folds:
            fold = assign_folds(
                len(training.data), self.folds, derive_seed(self.seed, "race")
            ).numpy()
            regimes = {
                name: held_out_doses(training, agent, fold) for name, agent in agents.items()
            }
            gains = dose_gains(training, regimes, self.seed)
            for name, own in gains.items():
                value = float(training.raw_outcome.mean() + own.mean() * unit)
                report[name] |= {"value": value, "stderr": _stderr(own) * unit, "folds": self.folds}
            chosen = max(
                gains, key=lambda name: gains[name].mean() - _CAUTION * _stderr(gains[name])
            )
        for name, entry in report.items():
            entry["weight"] = float(name == chosen)
        policy = agents[chosen].fit(training.with_densities)
        reason = _reason(report, {chosen: 1.0}, float(training.raw_outcome.mean()))
        policy.info |= training.info | {"chosen": chosen, "candidates": report, "reason": reason}
        return policy

    def _pools_stages(self) -> bool:
        return True  # each member keeps to what its own evidence supports

    def _race(
        self,
        training: Training,
        data: Dataset,
        agents: dict[str, Agent],
        report: dict[str, dict[str, Any]],
    ) -> dict[str, Array]:
        """The remaining candidates' held-out value terms, after each has had the same folds."""
        fold = assign_folds(len(training.data), self.folds, derive_seed(self.seed, "race"))
        chosen = {name: data.actions.T.clone() for name in agents}
        explained, terms = prognosis(training), {}
        for held in range(self.folds):
            train, test = data.subset(fold != held), data.subset(fold == held)
            for name in list(chosen):
                try:
                    chosen[name][:, fold == held] = (
                        agents[name].fit(train).recommend(test).T.clamp(min=0)
                    )
                except StagewiseError as error:
                    report[name]["left out"] = str(error)
                    del chosen[name]
            if not chosen:
                raise StagewiseError(f"No candidate can take this log: {report}.")
            seen = (fold <= held).numpy()
            terms = {
                name: regime_outcomes(training, own, explained, seen)
                for name, own in chosen.items()
            }
            unit, logged = (
                1 / (training.outcome_scale or 1),
                (training.outcome.numpy() - explained)[seen],
            )
            for name, own in terms.items():
                value = training.outcome_mean + float(own.mean() + explained.mean()) * unit
                unseen = logged.std() * _exposure(training, chosen[name], seen)
                error_of_gain = max(_stderr(own - logged), float(unseen))
                report[name] |= {"value": value, "stderr": error_of_gain * unit, "folds": held + 1}
                terms[name] = own - _CAUTION * error_of_gain
            if {"tabular", IMITATION} <= terms.keys() and _planner_is_floor(report):
                del terms[IMITATION]
            leader = max(terms.values(), key=np.mean)
            for name, own in list(terms.items()):
                if (leader - own).mean() > _HOPELESS * _stderr(leader - own) + 1e-9:
                    del chosen[name], terms[name]
            if len(chosen) == 1 or seen.sum() >= _ENOUGH:
                break
        return terms


def _planner_is_floor(report: dict[str, dict[str, Any]]) -> bool:
    """Whether `tabular` stands in for behaviour cloning, as the candidate to fall back on.

    Its own pessimism keeps it near the log, so it does until the clone is shown to be better.
    """
    planner, clone = report["tabular"], report[IMITATION]
    error = np.hypot(planner["stderr"], clone["stderr"])
    return bool(clone["value"] - planner["value"] < _HOPELESS * error)


def _stderr(terms: Array) -> float:
    return float(terms.std() / np.sqrt(len(terms)))


def _exposure(training: Training, chosen: Tensor, among: Any) -> float:
    """The standard error, per unit of noise, that a regime's departures from the log should cause.

    The observed one is too small when nobody happened to get the rare treatments that it wants.
    The chance of such a treatment is taken as an even share of what the logged one left over.
    """
    others = training.available.sum(dim=2) - 1
    weights = others / (1 - training.propensities).clamp(min=1e-6)
    departs = (chosen != training.actions) & training.decided
    return float((weights * departs)[:, among].sum().sqrt() / among.sum())


def _weights(terms: dict[str, Array], seed: int) -> dict[str, float]:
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


def _scores(policy: FittedPolicy, data: Dataset) -> Tensor:
    """`[T, n, arms]` along the logged histories."""
    memory, found = None, []
    for seen in logged_observations(policy, data):
        scores, memory = policy.scores(seen, memory)
        found.append(scores.float())
    return torch.stack(found)


def _reason(report: dict[str, dict[str, Any]], weights: dict[str, float], logged: float) -> str:
    ranked = sorted(weights, key=lambda name: -weights[name])
    if "value" not in report[ranked[0]]:
        return f"Too few patients to compare candidates, so {ranked[0]} was used."
    shares = ", ".join(f"{name} ({weights[name]:.0%})" for name in ranked)
    tried = sum("value" in entry for entry in report.values())
    return (
        f"Of {tried} candidates, the likeliest to be best on held-out patients: {shares}. The "
        f"value of {ranked[0]} was estimated at {report[ranked[0]]['value']:.4g}, against the "
        f"log's {logged:.4g}."
    )
