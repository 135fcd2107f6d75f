"""The agent `auto`. It is this project's own method, not the paper's."""

from dataclasses import dataclass
from typing import Annotated, Any, Literal

import torch
from torch import Tensor

from stagewise.agents.auto.candidates import (
    COUNTERFACTUAL,
    FALLBACKS,
    IMITATION,
    candidates,
    dose_candidates,
)
from stagewise.agents.auto.dose_selection import cautious_gains
from stagewise.agents.auto.evidence import findings
from stagewise.agents.auto.limits import as_learner, quietly, within_limit
from stagewise.agents.auto.policy import EnsemblePolicy, typical_margins
from stagewise.agents.auto.selection import weights_in_vote
from stagewise.agents.base import Agent
from stagewise.agents.bootstrapping.option import Bootstrapping
from stagewise.agents.bootstrapping.spibb import SPIBB
from stagewise.agents.dosing.training import DoseTraining
from stagewise.agents.policies.fitted import FittedPolicy, prefixed
from stagewise.agents.registry import register
from stagewise.agents.safe.lagrangian import Lagrangian
from stagewise.agents.training import Training
from stagewise.core.policy import logged_observations
from stagewise.core.seeding import assign_folds, derive_seed
from stagewise.core.utilities.options import Between
from stagewise.offline_data import Dataset

_FEWEST = 5  # patients for each fold; with fewer, nothing can be compared


@register("auto")
@dataclass(frozen=True, kw_only=True)
class Auto(Bootstrapping):
    """Try unlike learners on held-out patients, and let the likeliest best ones vote.

    Each candidate's value is estimated stage by stage, without multiplying importance weights. Its
    weight is the chance that it is the best, given a prior, those estimates and their joint errors.
    The candidates with some weight are refitted on everyone. `policy.info["candidates"]` has the
    evidence, and `policy.info["reason"]` a summary. If the log has a limit, the best learner is
    given a price on the cost. See docs/methods.md.

    Attributes:
        history: it is always `current`, since each candidate has its own.
        folds: the number of folds of patients on which the candidates are compared.
    """

    history: Literal["current"] = "current"
    folds: Annotated[int, Between(2, 20, "a whole number from 2 to 20")] = 4

    _tags = Agent._tags.but(
        doses=True, origin="project", imports=("sklearn.ensemble", "torch._dynamo")
    )

    def _fit(self, training: Training) -> FittedPolicy:
        # Every candidate and fold is given the same propensities, whether logged or estimated here.
        data = training.data.replace(propensities=training.propensities.T)
        agents, report = candidates(training, self._shared)
        weights = {next(iter(agents)): 1.0}
        with quietly():
            if (fold := self._folds(data)) is not None:
                weights = weights_in_vote(training, data, agents, report, fold, self.seed)
        training.info |= findings(report, weights, float(training.raw_outcome.mean()))
        if data.limit is None:
            with quietly():
                members = [agents[name].fit(data) for name in weights]
            return _vote(training, members, list(weights.values()))

        chosen = training.info["chosen"]
        keepers = {}
        if chosen not in FALLBACKS:  # they stay near the log, whatever that spends
            wrapped = SPIBB(**as_learner(agents[chosen], self._shared), support=self.support)
            keepers[chosen] = Lagrangian(**as_learner(wrapped, self._shared), **self._shared)
        keepers.setdefault("fqi", Lagrangian(**self._shared))
        return _as_ours(training, within_limit(training, data, keepers, {}))

    def _fit_doses(self, training: DoseTraining) -> FittedPolicy:
        """Doses cannot vote, so the candidate with the best cautious value is refitted alone."""
        data, chosen = training.with_densities, COUNTERFACTUAL
        agents, report = dose_candidates(training, self._shared)
        with quietly():
            replayed = agents.pop(COUNTERFACTUAL).fit(data)
        if (fold := self._folds(data)) is not None:
            gains = cautious_gains(training, agents, replayed.info, report, fold)
            chosen = max(gains, key=lambda name: gains[name])
        training.info |= findings(report, {chosen: 1.0}, float(training.raw_outcome.mean()))
        if data.limit is None:
            return _as_ours(training, agents[chosen].fit(data) if chosen in agents else replayed)

        keepers = {}
        if chosen not in (IMITATION, COUNTERFACTUAL):
            keepers[chosen] = Lagrangian(**as_learner(agents[chosen], self._shared), **self._shared)
        policy = within_limit(training, data, keepers, {COUNTERFACTUAL: replayed})
        return _as_ours(training, policy)

    def _pools_stages(self) -> bool:
        return True  # each member keeps to what its own evidence supports

    @property
    def _shared(self) -> dict[str, Any]:
        return {"feedback": self.feedback, "seed": self.seed, "device": self.device}

    def _folds(self, data: Dataset) -> Tensor | None:
        if len(data) < _FEWEST * self.folds:
            return None
        return assign_folds(len(data), self.folds, derive_seed(self.seed, "race"))


def _as_ours(training: Training, policy: FittedPolicy) -> FittedPolicy:
    policy.info |= training.info
    return policy


def _vote(training: Training, members: list[FittedPolicy], weights: list[float]) -> FittedPolicy:
    units = [typical_margins(_scores(one, training.data), training.decided) for one in members]
    tensors = {"weights": torch.tensor(weights), "units": torch.stack(units)}
    for number, member in enumerate(members):
        tensors |= prefixed(f"{number}/", member._tensors)
    listed = [[member._kind, member._config] for member in members]
    return training.policy(EnsemblePolicy, tensors, members=listed)


def _scores(policy: FittedPolicy, data: Dataset) -> Tensor:
    """`[T, n, arms]` along the logged histories."""
    memory, found = None, []
    for seen in logged_observations(policy, data):
        scores, memory = policy.scores(seen, memory)
        found.append(scores.float())
    return torch.stack(found)
