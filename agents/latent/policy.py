"""A policy that filters, and acts on its belief."""

from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from stagewise.agents.latent import recurrent
from stagewise.agents.latent.markov import Markov
from stagewise.agents.policies.fitted import FittedPolicy
from stagewise.agents.policies.layers import lstm_step
from stagewise.core.distributions import normal_quantile
from stagewise.core.masks import has_choice
from stagewise.core.observation import Observation, one_hot


class Beliefs(NamedTuple):
    """What a filter makes of the patients at one stage, or of all a log's decisions."""

    features: Tensor  # [n, d]: 1, the covariates' normal scores, and the belief or the LSTM's state
    ending: Tensor  # [n, arms] the chance that each treatment ends the episode


def ranks(knots: Tensor, covariates: Tensor) -> tuple[Tensor, Tensor]:
    """`[n, p]` about the shares of a log below and above each value, from `[p, m]` quantiles."""
    columns, count = covariates.T.float().contiguous(), knots.shape[1]
    below, up_to = (torch.searchsorted(knots, columns, right=side).T for side in (False, True))
    return (below + 0.25) / (count + 1), (count - up_to + 0.25) / (count + 1)


def normal_scores(below: Tensor, above: Tensor) -> Tensor:
    """The mean of a standard normal between those shares."""
    low, high = (normal_quantile(share).square().div(-2).exp() for share in (below, above))
    return (low - high) / ((1 - below - above) * (2 * torch.pi) ** 0.5)


def recurrent_inputs(seen: Observation, readings: Tensor, reward: Tensor | None) -> Tensor:
    """What the recurrent model reads at a stage."""
    clock = torch.full_like(readings[:, :1], seen.stage / seen.horizon)
    paid = [] if reward is None else [reward[:, None] * (seen.stage > 0)]
    return torch.cat([readings, one_hot(seen.last_action, seen.arms), clock, *paid], dim=1)


def action_values(tensors: dict[str, Tensor], beliefs: Beliefs, stage: int) -> Tensor:
    """`[n, arms]` the stage's reward, plus what an ending pays or else what follows is worth."""
    features, ending = beliefs
    at_end = features @ tensors["plan.ending"] + tensors["plan.likely ending"] * ending
    later = features @ tensors["plan.later"][stage]
    return features @ tensors["plan.reward"][stage] + later.lerp(at_end, ending)


class BeliefPolicy(FittedPolicy):
    """Keeps a belief about each patient's hidden state, and gives the best treatment under it."""

    _kind = "belief"

    def _outputs(self, observation: Observation, memory: Any) -> tuple[Tensor, Any]:
        beliefs, memory = self._filter(observation, memory)
        return action_values(self._tensors, beliefs, observation.stage), memory

    def _readings(self, seen: Observation) -> tuple[Tensor, Tensor | None]:
        """The covariates' normal scores, and the last reward in standard units if it is seen."""
        readings = normal_scores(*ranks(self._tensors["knots"], seen.covariates))
        if not self.sees_rewards or seen.last_reward is None:
            return readings, None
        mean, scale = self._tensors["reward units"].float()
        return readings, (seen.last_reward - mean) * scale

    def _filter(self, seen: Observation, memory: Any) -> tuple[Beliefs, Any]:
        readings, reward = self._readings(seen)
        if self._config["model"] == "recurrent":
            memory = lstm_step(self._tensors, recurrent_inputs(seen, readings, reward), memory)
            state, ending = memory[0], recurrent.outcomes(self._tensors, memory[0])[:, 1].sigmoid()
        else:
            model = Markov(*(self._tensors[f"markov.{name}"] for name in Markov._fields))
            prior, before, given = model.start, torch.zeros_like(readings), seen.last_action
            if memory is not None:  # the patient was treated, and went on
                belief, before = memory
                went_on = (model.outcome(before, given, reward)[:, 0] + 1e-20).log()
                prior = model.moved(_updated(belief, went_on), given)
            state = _updated(prior, model.log_density(readings, before, given))
            ending, memory = state @ model.ending.sigmoid().T, (state, readings)
        parts = [observed := pad(readings, (1, 0), value=1.0), state]
        if self._config["forced"]:  # they have terms of their own, so as not to sway the others'
            forced = 0 if seen.allowed is None else ~has_choice(seen.allowed)[:, None]
            parts.append(observed * forced)
        return Beliefs(torch.cat(parts, dim=1), ending * self._config["endings"]), memory


def _updated(belief: Tensor, log_likelihood: Tensor) -> Tensor:
    """Bayes' rule."""
    return ((belief + 1e-30).log() + log_likelihood).softmax(dim=1)
