"""The agent `joint`. It is this project's own method, not the paper's."""

import math
from dataclasses import dataclass
from typing import Literal, NamedTuple

import torch
from torch import Tensor

from stagewise.agents.base import Agent
from stagewise.agents.joint import basis
from stagewise.agents.joint.block import Block
from stagewise.agents.joint.design import Design, shrunk_fit
from stagewise.agents.joint.link import Link
from stagewise.agents.joint.mediation import mediated_effects
from stagewise.agents.joint.model import Model, Responses
from stagewise.agents.joint.policy import JointPolicy
from stagewise.agents.policies.fitted import prefixed
from stagewise.agents.registry import register
from stagewise.agents.training import Training
from stagewise.core.options import Count
from stagewise.offline_data import Dataset
from stagewise.offline_data.features import Scaling, moments

_NO_PAIRS = torch.zeros(0, 2, dtype=torch.long)


class _Part(NamedTuple):
    """A fitted model, in units of the outcome's standard deviation."""

    tensors: dict[str, Tensor]
    linear: Tensor  # [T, p + 2] the effect outside the link, on (covariates, last treatment, 1)
    effects: Tensor  # [T, n] each patient's whole effect
    importance: Tensor  # [T, p]


@register("joint")
@dataclass(frozen=True, kw_only=True)
class Joint(Agent):
    """Fit every stage's treatment effect in one regression of the outcome.

    R = sum_t (A_t - E[A_t | H_t]) C_t(H_t) + main effects, with C_t = s_t g(f_t(H_t)) + a linear
    term. f_t is sparse and additive, with screened pairwise products; g ranges from a sign to a
    line. C_t is then corrected for what treatment does to the gains available later. The switches
    below exist for ablation. See docs/joint.md.
    """

    history: Literal["current"] = "current"
    additive: bool = True  # False keeps only linear trends
    sparse: bool = True  # False uses the plain model alone, with its fixed normal prior
    averaging: bool = True  # False uses the adaptive model alone
    learn_link: bool = True  # False keeps g linear
    pooling: bool = True  # let stages share coefficients
    pairs: bool = True  # screen products of two covariates
    mediation: bool = True  # start from what treatment does through the next covariates
    lookahead: bool = True  # False improves on the behaviour policy by one step only
    sweeps: Count = 24  # rounds of message passing

    _binary = True

    def _scaling(self, data: Dataset) -> Scaling:
        """Pooled over stages, for each covariate whose mean and spread hardly move."""
        own, pooled = Scaling.fit(data), Scaling.fit(data, pooled=True)
        limit = 0.2 + 3 / data.mask.sum(dim=0)[:, None].sqrt()
        drift = ((own.mean - pooled.mean) * pooled.scale).abs()
        alike = (drift.maximum((pooled.scale / own.scale).log().abs()) < limit).all(dim=0)
        return Scaling(*(torch.where(alike, *pair) for pair in zip(pooled, own, strict=True)))

    def _fit(self, training: Training) -> JointPolicy:
        design, parts = Design(training, self.additive), list[_Part]()
        total, rewards = training.outcome.float(), None
        if self.feedback == "stage":  # first the immediate effects, then whatever comes later
            rewards = training.centred(training.rewards).float()
            parts += self._explain(design, rewards, design.mask)
            total = total - sum((design.surprises * part.effects).sum(dim=0) for part in parts)
        mediated = mediated_effects(design, total - total.mean(), rewards) * self.mediation
        total = total - (design.surprises * design.apply(mediated)).sum(dim=0)
        if self.feedback == "total" or training.data.horizon > 1:
            parts += self._explain(design, (total - total.mean())[None], design.mask[:1])
        linear, effects, importance = (
            torch.stack([getattr(part, name) for part in parts]).sum(dim=0)
            for name in ("linear", "effects", "importance")
        )
        linear, effects = linear + mediated, effects + design.apply(mediated)
        if self.lookahead:
            correction, effects = _look_ahead(design, training.signs.float(), effects)
            linear = linear + correction
        importance = importance + linear[:, :-2].square()
        gains = (effects.abs() * design.mask).mean(dim=1).double() + 1e-12
        training.info["stage_weights"] = (gains / gains.sum()).tolist()
        tensors = {"knots": design.knots.float(), "linear": linear}
        tensors["importance"] = importance / importance.sum(dim=1, keepdim=True).clamp(min=1e-30)
        for number, part in enumerate(parts):
            tensors |= prefixed(f"{number}.", part.tensors)
        return training.policy(JointPolicy, tensors, parts=len(parts))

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
            if self.pairs and len(pairs := design.screen_pairs(model.index_scores())):
                model.index.extend(*design.index(pairs))
                model.fit(self.sweeps // 2)
            trust = min(max((model.certainty() - 0.3) / 0.6, 0), 1) if self.averaging else 1
            parts.append(_export(design, model, pairs, trust / inverse))
            del model
        if trust < 1:
            model = self._model(design, responses, adaptive=False)
            model.fit(min(self.sweeps, 9))
            claimed = float(_export(design, model, _NO_PAIRS, 1).effects.square().sum()) + 1e-30
            credit = min(1, math.sqrt(design.learnable(responses.values) / claimed))
            parts.append(_export(design, model, _NO_PAIRS, credit * (1 - trust) / inverse))
        return parts

    def _model(self, design: Design, responses: Responses, adaptive: bool) -> Model:
        stages, summed = len(design.mask), len(responses.values) == 1
        size = 0.6 / math.sqrt(stages if summed else 1)
        link = Link(stages, len(responses.values), size, self.learn_link)
        pooled = self.pooling and adaptive
        index = Block(*design.index(_NO_PAIRS), pooled, adaptive)
        linear = Block(*design.linear(summed, 0.005 if adaptive else 0.1), pooled, adaptive)
        return Model(responses, index, linear, link)


@torch.no_grad()
def _export(design: Design, model: Model, pairs: Tensor, unit: float) -> _Part:
    """Express the index in the raw curves, so that a policy need not standardise them."""
    covariates, link = design.covariates, model.link
    curves, rest = model.index.coefficients.tensor_split([(covariates + 1) * design.size], dim=1)
    curves = curves.unflatten(1, (covariates + 1, design.size))
    curves = curves[:, :-1] + curves[:, -1:] / math.sqrt(covariates)
    raw = torch.nn.functional.pad(curves, (0, basis.SIZE - design.size)) * design.scales
    rest = rest.clone()
    rest[:, 1] -= (raw * design.means).sum(dim=(1, 2))
    variance = (model.index.variance * design.mask).sum(dim=1) / design.mask.sum(dim=1).clamp(min=1)
    sizes = unit * link.sizes(torch.zeros(()))[:, 0]
    tensors = {
        "index": torch.cat([raw.mT.flatten(1), rest], dim=1).float(),
        "pairs": pairs,
        "link": torch.stack([sizes, link.carry, variance, link.softness.expand_as(sizes)], dim=1),
    }
    shares = torch.cat([design.curve_variances(curves), rest[:, :1].square()], dim=1)
    for column in pairs.T:
        shares.index_add_(1, column, rest[:, 2:].square() / 2)
    linked = unit * model.effects() * design.mask
    shares = shares / shares.sum(dim=1, keepdim=True).clamp(min=1e-30)
    importance = shares[:, :-1].float() * linked.var(dim=1, correction=0, keepdim=True)
    linear = unit * model.linear.coefficients[:, -covariates - 2 :].float()
    return _Part(tensors, linear, linked + design.apply(linear), importance)


def _look_ahead(design: Design, signs: Tensor, effects: Tensor) -> tuple[Tensor, Tensor]:
    """Turn effects under the behaviour policy's later treatments into effects under the best ones.

    Acting well instead of as logged gains |C| - E[A | H] C at a stage. The effect of a treatment
    on the sum of the later gains, found by a shrunk regression, is what its own effect lacks.
    """
    effects, later = effects.clone(), torch.zeros(signs.shape[1])
    corrections = torch.zeros(len(signs), design.covariates + 2)
    for stage in reversed(range(len(signs))):
        rows, surprise = design.mask[stage].bool(), design.surprises[stage]
        if rows.sum() > 1:
            inputs = torch.cat([design.current[stage, rows], design.mask[stage, rows, None]], dim=1)
            target = (later[rows] - later[rows].mean()).double()[:, None]
            target = target - shrunk_fit(inputs.double(), target)[0]
            treated = (inputs * surprise[rows, None]).double()
            for columns in (slice(-1, None), slice(-1)):  # the average effect, then its variation
                fitted, coefficients = shrunk_fit(treated[:, columns], target)
                corrections[stage, columns], target = coefficients[:, 0], target - fitted
            effects[stage, rows] += inputs @ corrections[stage]
        later += effects[stage].abs() - (signs[stage] - surprise) * effects[stage]
    return corrections, effects
