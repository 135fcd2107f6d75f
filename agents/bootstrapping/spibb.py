"""Safe policy improvement with baseline bootstrapping, around any learner."""

import copy
from dataclasses import dataclass
from typing import Any, Self

import torch
from torch import Tensor

from stagewise.agents.bootstrapping.option import Bootstrapping
from stagewise.agents.checkpoints import keyword_for
from stagewise.agents.policies.fitted import is_ours
from stagewise.agents.policies.layers import Tensors
from stagewise.agents.policies.support import Support
from stagewise.agents.registry import register
from stagewise.agents.training import Training
from stagewise.agents.wrapping import Wrapping, info_of, with_info
from stagewise.core.adapters import as_policy
from stagewise.core.errors import StagewiseError
from stagewise.core.masks import as_given
from stagewise.core.observation import Observation
from stagewise.core.policy import Policy, as_probabilities, guarded
from stagewise.offline_data import Dataset


@register("spibb")
@dataclass(frozen=True, kw_only=True)
class SPIBB(Bootstrapping, Wrapping):
    """Any offline agent, which keeps the log's treatment wherever its own is too rare in the log.

    A pruned tree groups the decisions at which the log's policy is alike, and counts each treatment
    in each group. Where the learner wants one with too low a count, the policy gives the log's
    likeliest. The source keeps the log's chances there, and also constrains the learner's backups.
    Source: Laroche, Trichelair and Tachet des Combes (2019), "Safe Policy Improvement with Baseline
    Bootstrapping".

    Attributes:
        history: it has no effect here, since the learner has an option of its own.
    """

    search_space = {"support": (1, 50, "log"), "learner": [None, None, "q-learning", "dwols"]}

    def _idle(self, data: Dataset) -> dict[str, str]:
        return {"history": "give it to the learner, in options"}

    def _fit(self, training: Training) -> Any:
        learner = self._learner(doses=False, feedback=self.feedback)
        receiver = training.checkpoints.receiver

        def pass_on(step: int, so_far: Any) -> None:
            assert receiver
            receiver(step, bootstrapped(so_far, training.bounds))

        learned = learner.fit(training.data, **keyword_for(learner.fit, receiver and pass_on))
        info = training.info | info_of(learned) | {"support": training.info["support"]}
        if "thought to keep the limit" in info:
            raise StagewiseError(
                "spibb would change a policy whose limit has been checked. Wrap them the other way "
                "round, as in Lagrangian(learner='spibb')."
            )
        return with_info(bootstrapped(learned, training.bounds), info)


def bootstrapped(learned: Any, support: Tensors) -> Any:
    """A policy that keeps to `support`. One of ours keeps its class, and can still be saved."""
    if not support:
        return learned
    if not is_ours(learned):
        return _Bootstrapped(guarded(as_policy(learned)), support)
    policy = copy.copy(learned)
    policy._tensors = learned._tensors | support
    return policy


class _Bootstrapped(Policy):
    """Around someone else's policy."""

    _trusted = True

    def __init__(self, policy: Policy, support: Tensors) -> None:
        self._policy, self._support = policy, support
        self._stand_in_for(policy)

    def act(self, observation: Observation, memory: Any) -> tuple[Tensor, Any]:
        choice, memory = self._policy.act(observation, memory)
        chances = as_given(as_probabilities(choice, observation), observation.allowed)
        return Support.at(observation, self._support).probabilities(chances), memory

    def to(self, device: torch.device) -> Self:
        support = {
            name: (part.float() if part.is_floating_point() else part).to(device)
            for name, part in self._support.items()
        }
        return type(self)(self._policy.to(device), support)
