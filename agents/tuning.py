"""Choosing hyperparameters by cross-validation on the log alone."""

import dataclasses
import itertools
from collections.abc import Mapping, Sequence
from typing import Any, Literal

import torch

from stagewise.agents.base import Agent, fresh
from stagewise.agents.checkpoints import OnCheckpoint, keyword_for
from stagewise.agents.dosing.training import DoseTraining
from stagewise.agents.dosing.valuation import dose_gains, held_out_doses
from stagewise.agents.history import prognosis
from stagewise.agents.training import Training, inverse_product
from stagewise.agents.valuation import regime_outcomes
from stagewise.core.adapters import as_policy
from stagewise.core.doses import needs_arms
from stagewise.core.errors import StagewiseError
from stagewise.core.seeding import assign_folds
from stagewise.core.utilities.options import Count, Index, Options, check_names
from stagewise.offline_data import Dataset


@dataclasses.dataclass(frozen=True)
class CrossValidated(Options):
    """Any offline agent, refitted with the best setting of `grid` over folds of patients.

    The policy's `info["cross_validation"]` holds each setting's held-out score and the choice.

    Attributes:
        agent: the agent to tune, which must be a dataclass with a method `fit`.
        grid: for some of its options, the values to try. Every combination is tried.
        folds: the number of folds of patients.
        criterion: how a held-out fold is scored. `value` estimates the regime's value stage by
            stage, as `auto` does. `trajectory` is the importance-sampling estimate, which needs
            patients who match at every stage. `stage` is SAL's objective with hard matches, which
            misleads where stages interact.
        seed: fixes the folds.
    """

    agent: Any
    grid: Mapping[str, Sequence[Any]]
    folds: Count = 5
    criterion: Literal["value", "stage", "trajectory"] = "value"
    seed: Index = 0

    def __post_init__(self) -> None:
        super().__post_init__()
        if not (dataclasses.is_dataclass(self.agent) and hasattr(self.agent, "fit")):
            raise StagewiseError("Cross-validation needs an agent that is a dataclass with fit.")
        if self.folds < 2:
            raise StagewiseError("folds must be 2 or more.")
        lists = isinstance(self.grid, Mapping) and all(
            isinstance(values, list | tuple) and values for values in self.grid.values()
        )
        if not lists:
            raise StagewiseError("The grid must give a list of values for each option.")
        check_names("option", self.grid, self.agent)
        self._candidates()

    def _candidates(self) -> list[tuple[dict[str, Any], Any]]:
        rows = itertools.product(*self.grid.values())
        settings = [dict(zip(self.grid, values, strict=True)) for values in rows]
        return [(setting, dataclasses.replace(self.agent, **setting)) for setting in settings]

    def fit(self, data: Dataset, on_checkpoint: OnCheckpoint | None = None) -> Any:
        """Score every setting, then fit the best on all of `data`.

        Args:
            data: the log, with n patients and T stages.
            on_checkpoint: passed on to the last fit, which is on all of `data`.
        """
        if len(data) < self.folds:
            raise StagewiseError(f"{self.folds} folds need as many patients, not {len(data)}.")
        fold, candidates = assign_folds(len(data), self.folds, self.seed), self._candidates()
        agents = [agent for _, agent in candidates]
        scores = (self._dose_scores if data.doses else self._scores)(data, agents, fold)
        setting, best = candidates[scores.index(max(scores))]
        best = fresh(best)
        policy = best.fit(data, **keyword_for(best.fit, on_checkpoint))
        if hasattr(policy, "info"):
            policy.info["cross_validation"] = {
                "chosen": _plain(setting),
                "settings": [_plain(setting) for setting, _ in candidates],
                "scores": scores,
            }
        return policy

    def _scores(self, data: Dataset, agents: list[Any], fold: torch.Tensor) -> list[float]:
        splits = [
            (fold == k, data.subset(fold != k), data.subset(fold == k)) for k in range(self.folds)
        ]
        training, scores = Training(data, Agent()), []
        explained = prognosis(training)
        for agent in agents:
            chosen = torch.zeros_like(data.actions)
            for rows, train, test in splits:
                chosen[rows] = as_policy(fresh(agent).fit(train)).recommend(test)
            scores.append(self._score(training, chosen.T, explained))
        return scores

    def _dose_scores(self, data: Dataset, agents: list[Any], fold: torch.Tensor) -> list[float]:
        if self.criterion != "value":
            raise needs_arms(f"criterion={self.criterion!r}", ", or use criterion='value'")
        training = DoseTraining(data, Agent())
        regimes = {str(k): held_out_doses(training, a, fold.numpy()) for k, a in enumerate(agents)}
        gains, _ = dose_gains(training, regimes, self.seed)
        return [
            training.outcome_mean + float(own.mean()) / (training.outcome_scale or 1)
            for own in gains.values()
        ]

    def _score(self, training: Training, chosen: torch.Tensor, explained: Any) -> float:
        if self.criterion == "value":
            value = regime_outcomes(training, chosen, explained).mean() + explained.mean()
            return training.outcome_mean + float(value) / (training.outcome_scale or 1)
        matches = training.actions == chosen
        if self.criterion == "stage":
            return float((training.outcome * matches / training.propensities).mean())
        followed = (matches | ~training.decided).all(dim=0)
        return float((training.outcome * followed * inverse_product(training.propensities)).mean())


def _plain(setting: dict[str, Any]) -> dict[str, Any]:
    """JSON values, for the policy file."""
    return {k: v if isinstance(v, str | int | float) else repr(v) for k, v in setting.items()}
