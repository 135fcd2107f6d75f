"""The agent `joint`. It is this project's own method, not the paper's."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from stagewise.agents.base import Agent
from stagewise.agents.history import prognosis
from stagewise.agents.joint import basis
from stagewise.agents.joint.block import Block
from stagewise.agents.joint.design import Design
from stagewise.agents.joint.link import Link
from stagewise.agents.joint.lookahead import look_ahead
from stagewise.agents.joint.mediation import mediated_effects
from stagewise.agents.joint.memory import screen_history
from stagewise.agents.joint.model import Model, Responses
from stagewise.agents.joint.policy import JointPolicy
from stagewise.agents.policies.fitted import prefixed
from stagewise.agents.registry import register
from stagewise.agents.training import Training
from stagewise.core.options import Count
from stagewise.offline_data import Dataset
from stagewise.offline_data.features import Scaling, moments

_NO_PAIRS = torch.zeros(0, 2, dtype=torch.long)
_DRIFT, _DRIFT_BY_CHANCE = 0.2, 3  # a covariate is alike over stages within this + that / sqrt(n)
# The adaptive model has no say below the first certainty of its index, and all above the second.
_DOUBTED_BELOW, _TRUSTED_FROM = 0.3, 0.9
_PLAIN_SWEEPS = 9  # a fixed prior has little to learn
_FIRST_SIZE = 0.6  # of all stages' effects together, for a response of variance 1
# Prior variance of the linear effect outside the link: a mere correction to the adaptive index,
# but a rival to the plain one.
_DIRECT_ADAPTIVE, _DIRECT_PLAIN = 0.005, 0.1


class _Part(NamedTuple):
    """A fitted model, in units of the outcome's standard deviation."""

    tensors: list[dict[str, Tensor]]  # for each contrast
    linear: Tensor  # [C, T, width + 1] the effect outside the link
    effects: Tensor  # [C, T, n] each patient's whole effect
    importance: Tensor  # [T, p]


@register("joint")
@dataclass(frozen=True, kw_only=True)
class Joint(Agent):
    """Fit every stage's treatment effect in one regression of the outcome.

    R = sum_t (A_t - E[A_t | H_t]) C_t(H_t) + main effects, with C_t = s_t g(f_t(H_t)) + a linear
    term. f_t is sparse and additive, with screened pairwise products; g ranges from a sign to a
    line. C_t is then corrected for what treatment does to the gains available later. With more
    than two arms, each has such a term. With history="full", score tests pick the earlier
    covariates and treatments to add. The switches below exist for ablation. See docs/joint.md.
    """

    additive: bool = True  # False keeps only linear trends
    sparse: bool = True  # False uses the plain model alone, with its fixed normal prior
    averaging: bool = True  # False uses the adaptive model alone
    learn_link: bool = True  # False keeps g linear
    pooling: bool = True  # let stages share coefficients
    pairs: bool = True  # screen products of two covariates
    mediation: bool = True  # start from what treatment does through the next covariates
    lookahead: bool = True  # False improves on the behaviour policy by one step only
    sweeps: Count = 24  # rounds of message passing

    def _scaling(self, data: Dataset) -> Scaling:
        """Pooled over stages, for each covariate whose mean and spread hardly move."""
        own, pooled = Scaling.fit(data), Scaling.fit(data, pooled=True)
        limit = _DRIFT + _DRIFT_BY_CHANCE / data.mask.sum(dim=0)[:, None].sqrt()
        drift = ((own.mean - pooled.mean) * pooled.scale).abs()
        alike = (drift.maximum((pooled.scale / own.scale).log().abs()) < limit).all(dim=0)
        return Scaling(*(torch.where(alike, *pair) for pair in zip(pooled, own, strict=True)))

    def _fit(self, training: Training) -> JointPolicy:
        design = Design(training, self.additive, torch.zeros(training.data.horizon, 0).long())
        parts, linear, effects = self._effects(training, design)
        if self.history == "full":
            left = (
                training.outcome - torch.from_numpy(prognosis(training)) - design.explained(effects)
            )
            if (memory := screen_history(training, left)).numel():
                design = Design(training, self.additive, memory)
                parts, linear, effects = self._effects(training, design)
        if self.lookahead:
            correction, effects = look_ahead(training, design, effects)
            linear = linear + correction
        importance = sum(part.importance for part in parts)
        importance = importance + linear[:, :, : design.covariates].square().sum(dim=0)
        gains = (effects.abs() * training.decided).mean(dim=(0, 2)).double() + 1e-12
        training.info["stage_weights"] = (gains / gains.sum()).tolist()
        tensors = {"knots": design.knots.float(), "linear": linear.squeeze(0)}
        tensors["importance"] = importance / importance.sum(dim=1, keepdim=True).clamp(min=1e-30)
        if self.history == "full":
            tensors["memory"] = design.memory
        for number, own in enumerate(own for part in parts for own in part.tensors):
            tensors |= prefixed(f"{number}.", own)
        return training.policy(JointPolicy, tensors, parts=len(parts) * len(linear))

    def _effects(self, training: Training, design: Design) -> tuple[list[_Part], Tensor, Tensor]:
        """The fitted models, their summed linear terms, and the effects under the logged future."""
        parts, total, rewards = list[_Part](), training.outcome.float(), None
        if self.feedback == "stage":  # first the immediate effects, then whatever comes later
            rewards = training.centred(training.rewards).float()
            parts += self._explain(design, rewards, design.mask)
            total = total - sum(design.explained(part.effects) for part in parts)
        else:  # the model's own main effects bend only a little
            total = total - torch.from_numpy(prognosis(training, only_curved=True)).float()
        mediated = mediated_effects(design, total - total.mean(), rewards) * self.mediation
        total = total - design.explained(design.apply(mediated))
        if self.feedback == "total" or training.data.horizon > 1:
            parts += self._explain(design, (total - total.mean())[None], design.mask[:1])
        linear = mediated + sum(part.linear for part in parts)
        return parts, linear, design.apply(mediated) + sum(part.effects for part in parts)

    def _explain(self, design: Design, values: Tensor, present: Tensor) -> list[_Part]:
        """A weighted pair of fits: the adaptive model, and a plain one for when data are scarce.

        Learning the prior from faint evidence chases noise, so the plain model, whose prior is
        fixed, takes over as the adaptive one's index gets less certain.
        """
        inverse = float(moments(values[present.bool()])[1]) or 1.0
        responses = Responses(values * inverse, present, design.surprises, design.last)
        parts, trust = [], 0.0
        if self.sparse:
            model, pairs = self._model(design, responses, adaptive=True), _NO_PAIRS
            model.fit(self.sweeps)
            if self.pairs:
                pairs = torch.cat([design.screen_pairs(scores) for scores in model.index_scores()])
            if len(pairs := pairs.unique(dim=0)):
                extended = design.index(pairs)
                for index in model.indices:
                    index.extend(*extended)
                model.fit(self.sweeps // 2)
            trust = (model.certainty() - _DOUBTED_BELOW) / (_TRUSTED_FROM - _DOUBTED_BELOW)
            trust = min(max(trust, 0), 1) if self.averaging else 1
            parts.append(_export(design, model, pairs, trust / inverse))
            del model
        if trust < 1:
            model = self._model(design, responses, adaptive=False)
            model.fit(min(self.sweeps, _PLAIN_SWEEPS))
            claimed = float(_export(design, model, _NO_PAIRS, 1).effects.square().sum()) + 1e-30
            credit = min(1, math.sqrt(design.learnable(responses.values) / claimed))
            parts.append(_export(design, model, _NO_PAIRS, credit * (1 - trust) / inverse))
        return parts

    def _model(self, design: Design, responses: Responses, adaptive: bool) -> Model:
        (contrasts, stages, _), summed = design.surprises.shape, len(responses.values) == 1
        size = _FIRST_SIZE / math.sqrt(stages if summed else 1)
        link = Link((contrasts, stages), len(responses.values), size, self.learn_link)
        pooled, regressors = self.pooling and adaptive, design.index(_NO_PAIRS)
        indices = [Block(*regressors, pooled, adaptive) for _ in range(contrasts)]
        direct = _DIRECT_ADAPTIVE if adaptive else _DIRECT_PLAIN
        return Model(
            responses, indices, Block(*design.linear(summed, direct), pooled, adaptive), link
        )


@torch.no_grad()
def _export(design: Design, model: Model, pairs: Tensor, unit: float) -> _Part:
    """Express each index in the raw curves, so that a policy need not standardise them."""
    covariates, link, codes = design.covariates, model.link, design.codes
    linked, sizes = unit * model.effects() * design.mask, unit * link.sizes(torch.zeros(()))[..., 0]
    tensors, importance = [], torch.zeros(len(design.mask), covariates)
    for index, size, carry, effects in zip(model.indices, sizes, link.carry, linked, strict=True):
        curves, rest = index.coefficients.tensor_split([(covariates + 1) * design.size], dim=1)
        curves = curves.unflatten(1, (covariates + 1, design.size))
        curves = curves[:, :-1] + curves[:, -1:] / math.sqrt(covariates)
        raw = torch.nn.functional.pad(curves, (0, basis.SIZE - design.size)) * design.scales
        rest = rest.clone()
        rest[:, codes] -= (raw * design.means).sum(dim=(1, 2))
        variance = (index.variance * design.mask).sum(dim=1) / design.mask.sum(dim=1).clamp(min=1)
        tensors.append(
            {
                "index": torch.cat([raw.mT.flatten(1), rest], dim=1).float(),
                "pairs": pairs,
                "link": torch.stack([size, carry, variance, link.softness.expand_as(size)], dim=1),
            }
        )
        shares = torch.cat([design.curve_variances(curves), rest[:, :codes].square()], dim=1)
        for column in pairs.T:
            shares.index_add_(1, column, rest[:, codes + 1 :].square() / 2)
        shares = shares / shares.sum(dim=1, keepdim=True).clamp(min=1e-30)
        importance += shares[:, :covariates].float() * effects.var(
            dim=1, correction=0, keepdim=True
        )
    direct = model.linear.coefficients[:, -len(sizes) * (design.width + 1) :].float()
    linear = unit * direct.unflatten(1, (len(sizes), -1)).transpose(0, 1)
    return _Part(tensors, linear, linked + design.apply(linear), importance)
