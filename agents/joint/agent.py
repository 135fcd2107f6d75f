"""The agent `joint`. It is this project's own method, not the paper's."""

from dataclasses import dataclass

import torch
from torch import Tensor

from stagewise.agents.base import Agent
from stagewise.agents.bootstrapping.option import Bootstrapping
from stagewise.agents.history import prognosis
from stagewise.agents.joint.blend import Switches, explain
from stagewise.agents.joint.design import Design
from stagewise.agents.joint.export import Part
from stagewise.agents.joint.lookahead import look_ahead
from stagewise.agents.joint.mediation import mediated_effects
from stagewise.agents.joint.memory import screen_history
from stagewise.agents.joint.policy import JointPolicy
from stagewise.agents.policies.fitted import prefixed
from stagewise.agents.registry import register
from stagewise.agents.training import Training
from stagewise.core.utilities.options import Count
from stagewise.offline_data import Dataset
from stagewise.offline_data.features import Scaling

_DRIFT, _DRIFT_BY_CHANCE = 0.2, 3  # a covariate is alike over stages within this + that / sqrt(n)


@register("joint")
@dataclass(frozen=True, kw_only=True)
class Joint(Bootstrapping):
    """Fit every stage's treatment effect in one regression of the outcome.

    R = sum_t (A_t - E[A_t | H_t]) C_t(H_t) + main effects, with C_t = s_t g(f_t(H_t)) + a linear
    term. f_t is additive with pairwise products, and as sparse as the log favours; g ranges from a
    sign to a line. C_t is then corrected for what treatment does to the gains available later. With
    more than two arms, each has such a term. With history="full", score tests pick the earlier
    covariates and treatments to add. The switches below exist for ablation. See docs/methods.md.

    Attributes:
        additive: whether f_t has curves in each covariate. False keeps only linear trends.
        sparse: whether to fit under the sparse prior. False uses the dense prior alone.
        averaging: whether to average with the fit under the dense prior. False uses the sparse
            prior alone.
        learn_link: whether g is learned. False keeps it linear.
        pooling: whether stages may share coefficients.
        pairs: whether products of two covariates are screened and added.
        mediation: whether the fit starts from what treatment does through the next covariates.
        lookahead: whether later gains are counted. False improves on the behaviour policy by one
            step only.
        sweeps: the number of rounds of message passing.
    """

    additive: bool = True
    sparse: bool = True
    averaging: bool = True
    learn_link: bool = True
    pooling: bool = True
    pairs: bool = True
    mediation: bool = True
    lookahead: bool = True
    sweeps: Count = 24

    # torch's L-BFGS loads its compiler.
    _tags = Agent._tags.but(origin="project", imports=("sklearn.ensemble", "torch._dynamo"))
    search_space = {
        "support": (2, 50, "log"),
        "pairs": [True, False],
        "sparse": [True, False],
        "pooling": [True, False],
    }

    def _switched_off(self) -> dict[str, str]:
        return {} if self.sparse else {"averaging": "there is no sparse fit to average with"}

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
        training.info |= {
            "models": [part.about for part in parts],
            "remembered": design.memory.tolist(),
        }
        tensors = {"knots": design.knots.float(), "linear": linear.squeeze(0)}
        tensors["importance"] = importance / importance.sum(dim=1, keepdim=True).clamp(min=1e-30)
        if self.history == "full":
            tensors["memory"] = design.memory
        for number, own in enumerate(own for part in parts for own in part.tensors):
            tensors |= prefixed(f"{number}.", own)
        return training.policy(JointPolicy, tensors, parts=len(parts) * len(linear))

    def _effects(self, training: Training, design: Design) -> tuple[list[Part], Tensor, Tensor]:
        """The fitted models, their summed linear terms, and the effects under the logged future."""
        switches = Switches(*(getattr(self, name) for name in Switches._fields))
        parts, total, rewards = list[Part](), training.outcome.float(), None
        if self.feedback == "stage":  # first the immediate effects, then whatever comes later
            rewards = training.centred(training.rewards).float()
            parts += explain(design, rewards, design.mask, switches)
            total = total - sum(design.explained(part.effects) for part in parts)
        else:  # the model's own main effects bend only a little
            total = total - torch.from_numpy(prognosis(training, only_curved=True)).float()
        mediated = mediated_effects(design, total - total.mean(), rewards) * self.mediation
        total = total - design.explained(design.apply(mediated))
        if self.feedback == "total" or training.data.horizon > 1:
            parts += explain(design, (total - total.mean())[None], design.mask[:1], switches)
        linear = mediated + sum(part.linear for part in parts)
        return parts, linear, design.apply(mediated) + sum(part.effects for part in parts)
