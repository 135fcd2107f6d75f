"""The paper's problem seen through a rotation, so that no rule is additive in what agents see.

Linear learners lose nothing by the rotation, and learners that fit a curve for each covariate lose
their advantage.

## Observation

Agents see X Q, where X is the 20 covariates of `paper-tables` and Q is a random orthogonal matrix
that the instance seed fixes. With the same seeds, the instance and the patients are those of
`paper-tables`.

## Actions

There are two treatments, as in `paper-tables`.

## Reward

It is that of `paper-tables`, in the unrotated covariates.

## Endings

An episode has `horizon` stages, unless `dropout` ends it sooner.

## Logs

The behaviour `source` is a fair coin.

## Truth

The oracle is the rule of `paper-tables`. It is a heuristic, which is near the optimum but can be
beaten.
"""

import dataclasses

import numpy as np
import torch
from torch import Tensor

from stagewise.core.observation import Observation
from stagewise.core.seeding import Noise, instance_stream
from stagewise.envs.dynamics import Dynamics
from stagewise.envs.problem import Preset, Problem
from stagewise.envs.problems.paper import PaperDynamics
from stagewise.envs.problems.paper_settings import PaperSettings


class MixedDynamics(Dynamics):
    """The instance and patients of `paper-tables` with the same seeds, with covariates X Q.

    Q is a uniformly random orthogonal matrix, so the covariates keep their distribution.
    """

    def __init__(self, settings: PaperSettings, seed: int) -> None:
        self._plain = plain = PaperDynamics(settings, seed)
        self.horizon, self.covariates = plain.horizon, plain.covariates
        self.stage_weights, self.unobserved_columns = plain.stage_weights, plain.unobserved_columns
        self.declaration = plain.declaration
        rng = instance_stream(seed, "rotation")
        q, r = np.linalg.qr(rng.normal(size=(self.covariates, self.covariates)))
        self.rotation = torch.from_numpy(q * np.sign(np.diag(r))).float()

    def initial(self, patients: int, noise: Noise) -> Tensor:
        return self._plain.initial(patients, noise) @ self.rotation

    def rule(self, state: Observation) -> Tensor:
        return self._plain.rule(self._unmixed(state))

    def lookahead(self, state: Observation) -> Tensor:
        return self._plain.lookahead(self._unmixed(state))

    def reward(self, state: Observation, action: Tensor, best: Tensor, noise: Noise) -> Tensor:
        return self._plain.reward(self._unmixed(state), action, best, noise)

    def transition(self, state: Observation, action: Tensor, noise: Noise) -> Tensor:
        return self._plain.transition(self._unmixed(state), action, noise) @ self.rotation

    def source_behavior(self, state: Observation) -> Tensor:
        return self._plain.source_behavior(state)

    def _unmixed(self, state: Observation) -> Observation:
        return dataclasses.replace(state, covariates=state.covariates @ self.rotation.T)


PROBLEM = Problem(
    MixedDynamics,
    {"paper-mixed": Preset("paper-tables seen through a random rotation", patients=800)},
    "stagewise, on the paper's model",
    PaperSettings,
)
