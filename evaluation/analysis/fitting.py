"""Fitting the agents of an analysis: by fold, on everyone, and on the paper's random splits."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from stagewise.agents.base import fresh
from stagewise.agents.bootstrapping.option import Bootstrapping
from stagewise.agents.bootstrapping.spibb import SPIBB
from stagewise.agents.registry import make_offline_agent
from stagewise.core.adapters import as_policy
from stagewise.core.errors import NotApplicableError
from stagewise.core.policy import Policy
from stagewise.core.seeding import derive_seed
from stagewise.core.utilities.arrays import Array
from stagewise.evaluation.analysis.comparison import OBSERVED
from stagewise.evaluation.analysis.sample import Sample, Valued
from stagewise.evaluation.estimators.doubly_robust import robust_terms
from stagewise.evaluation.estimators.estimator import Estimand
from stagewise.evaluation.estimators.fitted_log import FittedLog
from stagewise.offline_data import Cohort, Dataset, Preparation
from stagewise.offline_data.nuisance.crossfit import Rows


def kept_near_the_log(name: str, options: dict[str, Any], seed: int) -> Any:
    """An agent within `spibb`, unless it has the option `support` itself."""
    agent = make_offline_agent(name, options, seed=seed)
    return agent if isinstance(agent, Bootstrapping) else SPIBB(learner=agent, seed=seed)


@dataclasses.dataclass
class Learners:
    """Agents by name. One that fails is noted, and the others go on."""

    agents: dict[str, Any]
    step: Callable[[], None]  # called after each round of fits
    failures: list[str] = dataclasses.field(default_factory=list)
    unfit: dict[str, str] = dataclasses.field(default_factory=dict)

    def fit(self, data: Dataset, where: str) -> dict[str, Policy]:
        """Of a copy of each agent, on a copy of the log, so that no fit can change another."""
        policies = {}
        for name, agent in self.agents.items():
            try:
                policies[name] = as_policy(fresh(agent).fit(data.replace()))
            except NotApplicableError as error:
                self.unfit[name] = f"{name} does not apply: {error}"
            except Exception as error:
                self.failures.append(f"{name} failed on {where}: {error}")
        self.step()
        return policies

    def cross_fit(self, data: Dataset, folds: Rows, usable: Rows) -> dict[str, Array]:
        """Each agent's probabilities for each patient, learned from other folds' `usable` ones."""
        targets = {name: np.zeros((*data.actions.shape, data.arms)) for name in self.agents}
        for fold in np.unique(folds):
            policies = self.fit(data.subset((folds != fold) & usable), f"fold {fold + 1}")
            targets = {name: target for name, target in targets.items() if name in policies}
            for name, target in targets.items():
                target[folds == fold] = policies[name].probabilities(data.subset(folds == fold))
        return targets

    def split(
        self, cohort: Cohort, fixed: Mapping[str, Policy], number: int, test_share: float, seed: int
    ) -> list[dict[str, Any]]:
        """One of the paper's splits: everything is fitted on the training patients alone."""
        clusters = Sample.of(cohort, cohort.outcome).clusters
        order = np.random.default_rng(derive_seed(seed, "split", number)).permutation(
            clusters.max() + 1
        )
        held_out = (order < max(2, round(test_share * len(order))))[clusters]
        preparation = Preparation.fit(cohort.subset(~held_out), seed)
        train, test = (preparation.apply(cohort.subset(part)) for part in (~held_out, held_out))
        fitted_log = FittedLog(test.replace(rewards=None), train.replace(rewards=None), seed=seed)
        sample = Sample.of(cohort.subset(held_out), test.outcome.numpy())
        logs = fitted_log.log_ratios(None)[:, -1]
        found = {OBSERVED: Valued(sample.outcome * np.exp(logs) / np.exp(logs).mean(), logs)}
        for name, policy in (self.fit(train, f"split {number + 1}") | dict(fixed)).items():
            on_test, on_train = (policy.probabilities(part).numpy() for part in (test, train))
            estimand = Estimand(fitted_log, on_test, on_train)
            found[name] = Valued(robust_terms(estimand), estimand.log_ratios[:, -1])
        rows = [
            {"split": number + 1, "regime": name} | sample.figures(own)
            for name, own in found.items()
        ]
        return [row | {k: preparation.reverse(row[k]) for k in ("snipw", "dr")} for row in rows]
