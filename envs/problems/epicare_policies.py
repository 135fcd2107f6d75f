"""EpiCare's reference policies. Both know the instance, and see only what agents see."""

import copy
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from stagewise.core.observation import Observation, one_hot
from stagewise.core.policy import Policy
from stagewise.core.utilities.nested import map_tensors
from stagewise.envs.problems.epicare_instance import (
    DISEASES,
    STAGES,
    SYMPTOM_COST,
    SYMPTOMS,
    TREATMENTS,
    Instance,
)

_ROUNDED_END = 0.025  # what a reading of 0 stands for, and 1 less this for a reading of 1
_RISKY_ABOVE = 0.8  # the reading above which the standard of care will not worsen a symptom
_LEARNING_RATE = 0.8


def tensor(array: Any) -> Tensor:
    """An array of an instance, as the dynamics and policies keep it."""
    return torch.tensor(np.ascontiguousarray(array), dtype=torch.float32)


class _Reference(Policy):
    horizon, covariates, arms = STAGES, SYMPTOMS, TREATMENTS

    def to(self, device: torch.device) -> Self:
        clone = copy.copy(self)
        vars(clone).update(map_tensors(lambda part: part.to(device), vars(self)))
        return clone


class BayesFilter(_Reference):
    """Keeps a belief over the diseases, and gives the treatment with the best expected reward.

    That does at least as well as QMDP, which expects to learn the disease for free. A rounded
    reading is taken as exact.
    """

    _trusted = True

    def __init__(self, instance: Instance) -> None:
        whitening = np.linalg.inv(np.linalg.cholesky(instance.symptom_cov))  # [s, j, j]
        self._whitening = tensor(whitening.reshape(-1, SYMPTOMS).T)
        self._centre = tensor(np.einsum("sij,sj->si", whitening, instance.symptom_mean).ravel())
        self._level = tensor(np.linalg.slogdet(whitening).logabsdet)
        self._start, self._effect = tensor(instance.start), tensor(instance.effect)
        self._transition, self._modifier = tensor(instance.transition), tensor(instance.modifier)
        # [a, s] the chance of no cure, over the sum that normalises that row of the tilted drift.
        self._stays = tensor(
            (1 - instance.remission.T) / (instance.modifier @ instance.transition.T)
        )
        self._rewards = tensor(instance.solve()[-1])

    def act(self, observation: Observation, memory: Any) -> tuple[Tensor, Any]:
        scores, belief = self.scores(observation, memory)
        return scores.argmax(dim=1), belief

    def scores(self, observation: Observation, memory: Any) -> tuple[Tensor, Any]:
        readings, given = observation.covariates.float(), observation.last_action
        if memory is None:  # the first reading is not rounded
            prior, logits = self._start, readings.logit(1e-7)
        else:
            prior = (memory * self._stays[given]) @ self._transition * self._modifier[given]
            logits = readings.logit(_ROUNDED_END) - self._effect[given]
        distances = (logits @ self._whitening - self._centre).view(-1, DISEASES, SYMPTOMS)
        belief = ((prior + 1e-30).log() + self._level - distances.square().sum(dim=2) / 2).softmax(
            dim=1
        )
        return belief @ self._rewards, belief


class StandardOfCare(_Reference):
    """The authors' clinician: try the best treatment on average, and move on when it disappoints.

    It avoids a treatment that would worsen a symptom which is already high. It works out the last
    reward from the rounded readings, which is within 0.2 of the true one.
    """

    _trusted = True

    def __init__(self, instance: Instance) -> None:
        self._first = tensor(instance.start @ instance.rough_reward)
        self._cost, self._worsens = tensor(instance.cost), tensor(instance.effect.T > 0)

    def act(self, observation: Observation, memory: Any) -> tuple[Tensor, Any]:
        readings, given = observation.covariates.float(), observation.last_action
        scores = self._first.expand(len(readings), -1)
        if memory is not None:
            reward = -self._cost[given] - SYMPTOM_COST * readings.sum(dim=1)
            scores = memory.lerp(reward[:, None], _LEARNING_RATE * one_hot(given, TREATMENTS))
        barred = (readings > _RISKY_ABOVE).float() @ self._worsens > 0
        barred &= ~barred.all(dim=1, keepdim=True)
        return scores.masked_fill(barred, -torch.inf).argmax(dim=1), scores
