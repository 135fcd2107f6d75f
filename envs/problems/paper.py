"""The simulator of "Stage-Aware Learning for Dynamic Treatments" (arXiv:2310.19300).

At every stage one of two treatments is right for the patient, and a rule of that stage's own says
which. The paper's learners are told only the sum of the rewards, so the difficulty is to share the
credit among many stages.

## Observation

There are 20 covariates X, which start standard normal. With e fresh standard normal noise, they
move by

    X' = 0.8 X + 0.6 e  after treatment +1,    X' = 0.6 X + 0.8 e  after treatment -1.

## Actions

Treatments 0 and 1 are the paper's A = -1 and +1.

## Reward

    r_t = w_t (base_scale b_t(X) + reward_noise e + A d*) + stage_noise e',    d* = sign f_t(X)

The instance seed draws the rules f_t, the base terms b_t and the stage weights w_t. A base term,
like a linear rule, has normal coefficients on 5 to 20 covariates. A nonlinear rule is built from x,
x^2, x^3, arctan and sign. The weights sum to 1, so the oracle's value is near 1, and that of the
behaviour `match:P` is near 2P - 1.

## Endings

An episode has `horizon` stages, unless `dropout` ends it sooner.

## Logs

The behaviour `source` is a fair coin. Studies use `match:0.5` by default, which is the same policy.

## Truth

The oracle is the rule d*. It is a heuristic and not the exact optimum, because a treatment also
changes how much of X persists, and with it the later base terms. The agent `lookahead` adds that
expected gain to each decision, which matters where the base term is large. It is not a proven
optimum either. With hidden or noisy covariates, no agent can reach the oracle.

## Why one paper has several presets

With the reward as the paper prints it, which is `paper-equations`, noise swamps the treatment
effect and no method comes near the published tables. The authors' public code has a lighter reward
and a rule that is a sum. `paper-tables` follows that code, with three deliberate differences:

- Terms are standardised by their population moments, and not over the batch. A patient's best
  treatment therefore does not depend on who else is simulated.
- Each stage draws a sign for every covariate and for the whole rule. If all coefficients were
  positive, an untrained rule with positive weights would already score well.
- Transition noise is drawn afresh at each stage.
"""

import math

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from stagewise.core.devices import require_memory
from stagewise.core.kernels.stages import ByStage
from stagewise.core.observation import Observation
from stagewise.core.seeding import Noise, instance_stream
from stagewise.core.sizes import check_sizes
from stagewise.envs.dynamics import Declaration, Dynamics
from stagewise.envs.problem import Preset, Problem
from stagewise.envs.problems.paper_rules import draw_linear, draw_rule, of_one_shape
from stagewise.envs.problems.paper_settings import PaperSettings
from stagewise.envs.references import uniform

# With A = -1 or +1, X' = (PERSISTENCE + SWING A) X + (PERSISTENCE - SWING A) e.
PERSISTENCE, SWING = 0.7, 0.1


class PaperDynamics(Dynamics):
    """r = w (base_scale b(X) + reward_noise e + A effect(X)) + stage_noise e'.

    The effect is d* = sign f(X), or f(X) / E|f(X)| when it is smooth. The treatment also changes
    how much of X persists, so d* is a heuristic, not the exact optimum.
    """

    def __init__(self, settings: PaperSettings, seed: int) -> None:
        self.settings = settings
        self.horizon, self.covariates = settings.horizon, settings.covariates
        require_memory(self.horizon * (24 * self.covariates + 8000), "This scenario")
        check_sizes(horizon=self.horizon, covariates=self.covariates)
        self.unobserved_columns = range(
            self.covariates - settings.hidden_covariates, self.covariates
        )
        drawn_by = ("rule", "terms", "shared", "random_signs")
        instance = {"instance seed": seed} | {k: getattr(settings, k) for k in drawn_by}
        self.declaration = Declaration(
            settings.observation_noise, settings.dropout, instance=instance
        )
        stages = [0 if settings.shared else stage for stage in range(self.horizon)]
        rules = [draw_rule(settings, instance_stream(seed, "rule", t)) for t in stages]
        self.rules = ByStage.of_records(rules, alike=of_one_shape(rules))
        base = np.stack(
            [draw_linear(self.covariates, instance_stream(seed, "base", t)) for t in stages]
        )
        weights = _draw_weights(settings, instance_stream(seed, "weights"))
        self.stage_weights = torch.from_numpy(weights).float()
        self.weights = ByStage(weights.tolist())
        self.spreads = torch.tensor(  # of a reward's noise
            [math.hypot(w * settings.reward_noise, settings.stage_noise) for w in self.weights]
        )
        base *= settings.base_scale * weights[:, None]
        self.base = torch.from_numpy(base).float()
        later = np.zeros_like(base)  # what a unit of the next stage's X adds to all later rewards
        for stage in reversed(range(self.horizon - 1)):
            later[stage] = (1 - settings.dropout) * (
                base[stage + 1] + PERSISTENCE * later[stage + 1]
            )
        self.later = torch.from_numpy(later).float()
        # The shares of X and of e in X' under treatment 0, and what treatment 1 adds to them.
        scale = torch.tensor([[1.0], [settings.transition_noise]])
        self.shares = scale * torch.tensor([[PERSISTENCE - SWING], [PERSISTENCE + SWING]])
        self.swing = scale * torch.tensor([[2 * SWING], [-2 * SWING]])
        self.sizes = ByStage([])  # E|f(X)| of each stage
        if settings.effect == "smooth":
            sample = instance_stream(seed, "sizes").standard_normal(
                (20_000, self.covariates), np.float32
            )
            self.sizes = ByStage(
                [float(abs(f(torch.from_numpy(sample)).numpy()).mean()) for f in rules]
            )

    def rule(self, state: Observation) -> Tensor:
        return self.rules[state.stage].decide(state.covariates)

    def reward(self, state: Observation, action: Tensor, best: Tensor, noise: Noise) -> Tensor:
        mean = self.mean_reward(state, action, best)
        return mean.addcmul_(noise.normal(len(state)), self.spreads[state.stage])

    def mean_reward(self, state: Observation, action: Tensor, best: Tensor) -> Tensor:
        """The expected immediate reward."""
        base, weight = self.base[state.stage], self.weights[state.stage]
        if self.settings.effect != "sign":
            gain = signed(action) * self._effect(state, best)
        else:
            gain = torch.rsub((action ^ best).float(), 1, alpha=2)  # A d*
        return (gain * weight).addmv_(state.covariates, base)

    def transition(self, state: Observation, action: Tensor, noise: Noise) -> Tensor:
        kept, fresh = torch.addcmul(self.shares, self.swing, action.float()).unsqueeze(2)
        return (
            noise.normal(len(state), self.covariates).mul_(fresh).addcmul_(state.covariates, kept)
        )

    def lookahead(self, state: Observation) -> Tensor:
        now = self.weights[state.stage] * self._effect(state, self.rule(state))
        return (now + SWING * torch.mv(state.covariates, self.later[state.stage]) > 0).long()

    def source_behavior(self, state: Observation) -> Tensor:
        return uniform(state)

    def _effect(self, state: Observation, best: Tensor) -> Tensor:
        if self.settings.effect == "sign":
            return signed(best)
        return self.rules[state.stage](state.covariates) / self.sizes[state.stage]


def signed(action: Tensor) -> Tensor:
    """Treatment indices 0 and 1 as the paper's -1 and +1."""
    return action.float().mul_(2).sub_(1)


def _draw_weights(settings: PaperSettings, rng: np.random.Generator) -> NDArray[np.float64]:
    weights = np.ones(settings.horizon)
    if settings.important_stages:
        weights = rng.uniform(0.0, 0.2, settings.horizon)
        weights[rng.choice(settings.horizon, settings.important_stages, replace=False)] += 0.8
    return weights / weights.sum()


PROBLEM = Problem(
    PaperDynamics,
    {
        "paper-tables": Preset("The setting that gives the paper's tables"),
        "paper-equations": Preset(
            "The paper's equations as printed: product rule, heavy noise",
            {"terms": "product", "base_scale": 1.0, "reward_noise": 0.0, "stage_noise": 1.0},
        ),
        "interactions": Preset(
            "The equations' product rule with the tables' reward", {"terms": "product"}
        ),
        "smooth": Preset(
            "Effects proportional to the rule: most patients gain little", {"effect": "smooth"}
        ),
    },
    'Ye, Zhou, Zhu and Qu, "Stage-Aware Learning for Dynamic Treatments"',
    PaperSettings,
)
