"""When to start HIV therapy, by the CD4 count.

It is the classic example of a dynamic treatment regime, and tests whether a learner handles
decisions that are forced.

## Observation

Agents see the CD4 count, and the count at the previous stage, which is 0 at the first.

## Actions

The patient is treated or waits. A treated patient stays treated, so only the others have a second
decision. The best regime treats below a count of 250 at the first stage, and below 360 at the
second.

## Reward

The outcome is paid at the end. It is 400 + 1.6 times the first count, less each decision's regret,
plus normal noise with a standard deviation of 60.

## Endings

Every episode has two stages.

## Logs

The behaviour `source` is likelier to treat the lower the count is.

## Truth

Q* has a closed form, and the oracle is exact.
"""

import torch
from torch import Tensor

from stagewise.core.masks import pick
from stagewise.core.observation import Observation
from stagewise.core.seeding import Noise
from stagewise.envs.dynamics import Dynamics
from stagewise.envs.problem import Preset, Problem
from stagewise.envs.problems.binary import by_arm, chances
from stagewise.envs.records import Outcome


class CD4(Dynamics):
    """Treat below 250, then below 360. A treated patient stays treated: no second decision is made.

    The outcome is paid at the end. `previous_cd4` is 0 at the first stage.
    """

    horizon, covariates, exact = 2, 2, True
    covariate_names = ("cd4", "previous_cd4")
    treatment_names = ("wait", "treat")

    def __init__(self) -> None:
        self.covariate_moments = torch.tensor([[500.0, 225.0], [180.0, 250.0]])

    def initial(self, patients: int, noise: Noise) -> Tensor:
        count = 450 + 150 * noise.normal(patients)
        return torch.stack([count, torch.zeros_like(count)], dim=1)

    def allowed_treatments(self, state: Observation) -> Tensor:
        untreated = state.last_action != 1
        return torch.stack([untreated, torch.ones_like(untreated)], dim=1)

    def advance(self, state: Observation, action: Tensor, best: Tensor, noise: Noise) -> Outcome:
        count, error = state.covariates[:, 0], 60 * noise.normal(len(state))
        if state.stage == 0:
            return Outcome(torch.zeros_like(count), torch.stack([1.25 * count + error, count], 1))
        return Outcome(pick(self.q_star(state), action) + error, state.covariates)

    def q_star(self, state: Observation) -> Tensor:
        baseline = state.covariates[:, state.stage]
        first = (400 + 1.6 * baseline)[:, None] - _regrets(250 - baseline)
        if state.stage == 0:
            return first
        second = _regrets(720 - 2 * state.covariates[:, 0]) * (state.last_action != 1)[:, None]
        return pick(first, state.last_action.clamp(min=0))[:, None] - second

    def source_behavior(self, state: Observation) -> Tensor:
        count = state.covariates[:, 0]
        logit = 0.8 - 0.004 * count if state.stage else 2 - 0.006 * count
        return chances(logit.sigmoid().masked_fill(state.last_action == 1, 1))


def _regrets(gain: Tensor) -> Tensor:
    return by_arm(gain.relu(), -gain)


PROBLEM = Problem(
    lambda settings, seed: CD4(),
    {"cd4": Preset("When to start HIV therapy; once treated, always treated", patients=500)},
    'Moodie, Richardson and Stephens (2007), "Demystifying Optimal Dynamic Treatment Regimes", in '
    "the form of Zhang, Tsiatis, Laber and Davidian (2013)",
)
