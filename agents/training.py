"""A dataset as agents learn from it."""

import functools
from collections.abc import Container
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor

from stagewise.agents.checkpoints import NOWHERE
from stagewise.agents.policies.critic import Critic, Units
from stagewise.agents.policies.fitted import FittedPolicy
from stagewise.core.masks import has_choice, pick, uniform_over
from stagewise.core.observation import one_hot
from stagewise.core.seeding import assign_folds
from stagewise.core.utilities.arrays import Array
from stagewise.core.utilities.json_values import json_part
from stagewise.offline_data import Dataset
from stagewise.offline_data.features import Features, Scaling, moments
from stagewise.offline_data.nuisance.censoring import augmented_rewards, retention_of
from stagewise.offline_data.nuisance.log import FOLDS, Log

V = TypeVar("V")
P = TypeVar("P", bound=FittedPolicy)


class Training:
    """A dataset standardised for one agent. Tensors are `[T, n]`, and padding has no weight.

    `mask` marks the stages that happened, and `decided` those among them with a real choice. Only
    those tell anything about a contrast.

    Censoring is corrected for here, once. `rewards`, `returns` and `outcome` have the means that
    they would have had without it. Whatever else an agent passes back from later stages goes
    through `backup` or `carried`, which multiply it by `carry`, the stage's censoring weight.
    """

    def __init__(
        self, data: Dataset, agent: Any, folds: int = FOLDS, like: "Training | None" = None
    ) -> None:
        """`like` is an earlier one, whose units this one is to keep."""
        self.folds = assign_folds(len(data), folds, agent.seed).numpy()  # [n] for cross-fitting
        self.data, self._agent, self.arms = data, agent, data.arms
        self.mask = data.mask.T.contiguous()
        self.actions = data.actions.transpose(0, 1).contiguous()
        self.info: dict[str, Any] = {"agent": type(agent).__name__, "feedback": agent.feedback}
        if "seed" in data.metadata:  # it was simulated, and `evaluate` should use other patients
            self.info["data"] = json_part(data.metadata)[0]
        self.checkpoints = NOWHERE
        self.bounds: dict[str, Tensor] = {}  # what keeps each policy near the log's
        self.summaries: Tensor | None = None  # learned histories to model propensities on
        self.carry = torch.ones(self.mask.shape, dtype=torch.float64)

        arrays = data._arrays()
        rewards, self.raw_outcome = arrays.paid_rewards(agent.feedback).T, data.outcome
        if data._is_censored:
            retention = retention_of(data, agent.seed)
            self.carry, self.info["censoring"] = (
                torch.from_numpy(retention.weights.T),
                retention.describe(),
            )
            log = self.log._replace(rewards=rewards.T.numpy(), weights=retention.weights)
            rewards = torch.from_numpy(augmented_rewards(log, self._history)).T
            self.raw_outcome = self.carried(rewards)[0]

        # Everything is in units of the outcome's standard deviation.
        self.outcome_mean, self.outcome_scale = map(float, moments((like or self).raw_outcome))
        if like:
            self.scaling = like.scaling
        self.outcome = (self.raw_outcome - self.outcome_mean) * self.outcome_scale  # [n]
        self.reward_scale = self.outcome_scale
        if agent.feedback == "stage":
            self.reward_scale = self.outcome_scale or float(moments(rewards[self.mask])[1])
            self.rewards = rewards * self.reward_scale
            self.outcome_mean = 0.0  # stage rewards keep their level: it matters if lengths differ
        else:  # the mean is taken from the share of the return that each stage pays
            share = 1 - self.carry * ~arrays.last.T
            self.rewards = (rewards - self.outcome_mean * share) * self.outcome_scale
        # What is still to come at each stage. With `total` feedback that is the whole outcome.
        self.returns = self.carried(self.rewards)

    def backup(self, stage: int, later: Array) -> Array:
        """`[n]` a stage's rewards plus `later`, each patient's value from the next stage on."""
        return self.rewards[stage].numpy() + self.carry[stage].numpy() * later

    def carried(self, values: Tensor) -> Tensor:
        """The sums of `values` from each stage on."""
        sums = values.clone()
        for stage in reversed(range(len(sums) - 1)):
            sums[stage] += self.carry[stage] * sums[stage + 1]
        return sums

    @functools.cached_property
    def scaling(self) -> Scaling:
        """How the covariates are standardised."""
        return self._agent._scaling(self.data)

    @functools.cached_property
    def features(self) -> Features:
        """The standardised histories."""
        return Features(self.data, self.scaling, full=self._agent.history == "full")

    @functools.cached_property
    def log(self) -> Log:
        """The view that the nuisance models take, patient first."""
        return Log.of(self.data, self.features, self.folds, pooled=self._agent._pools_stages())

    def _history(self, log: Log, stage: int) -> Array:
        """What the nuisance models see: the agent's own history."""
        x = self.features.at(stage) if self.summaries is None else self.summaries[stage].double()
        return x.numpy()

    @functools.cached_property
    def available(self) -> Tensor:
        """`[T, n, arms]` the treatments that the log can tell about."""
        return torch.from_numpy(self.log.available).transpose(0, 1)

    @functools.cached_property
    def decided(self) -> Tensor:
        """Where more than one treatment was available."""
        return has_choice(self.available)

    @functools.cached_property
    def signs(self) -> Tensor:
        """With two arms, the paper's A: -1 or +1, and 0 without a decision."""
        return (2.0 * self.actions - 1) * self.decided

    def centred(self, values: Tensor, among: Tensor | None = None) -> Tensor:
        """`values` less each stage's mean, over all its patients or those in `among`."""
        among = self.mask if among is None else among
        return (values - self.means(values, among)[:, None]) * among

    def means(self, values: Tensor, among: Tensor | None = None) -> Tensor:
        """`[T]` those means."""
        among = self.mask if among is None else among
        return (values * among).sum(dim=1) / among.sum(dim=1).clamp(min=1)

    def decisions(self, stage: int) -> tuple[Any, Array, Any, Any]:
        """Who decided at a stage, and in NumPy their histories, treatments and available ones."""
        rows = self.decided[stage].numpy()
        parts = (self.features.at(stage), self.actions[stage], self.available[stage])
        x, given, available = (part.numpy()[rows] for part in parts)
        return rows, x, given, available

    @property
    def _logged(self) -> Tensor | None:
        known = None if self._agent.propensity == "estimated" else self.data.propensities
        self.info["propensities"] = "estimated" if known is None else "logged"
        return None if known is None else known.T

    @functools.cached_property
    def propensities(self) -> Tensor:
        """The probability of each logged action; 1 without a decision."""
        logged = self._logged
        return (pick(self.chances, self.actions) if logged is None else logged).where(
            self.decided, 1
        )

    @functools.cached_property
    def chances(self) -> Tensor:
        """`[T, n, arms]` the probability of every treatment.

        A log has that of one only. That settles the rest with two arms, or if all were alike.
        """
        even, logged = uniform_over(self.available).double(), self._logged
        if logged is not None and self.arms == 2:
            found = self.log.both_chances(logged.T.numpy())
        elif (
            logged is not None
            and (pick(even, self.actions) - logged)[self.decided].abs().le(1e-6).all()
        ):
            return even
        else:
            note = functools.partial(self.note, "propensity models")
            found = self.log.estimated_chances(self._history, self._agent.seed, note=note)
        return torch.from_numpy(found).transpose(0, 1).where(self.decided[..., None], even)

    @functools.cached_property
    def innovations(self) -> Tensor:
        """`[T, n, arms]` each treatment's indicator less its chance: uncorrelated with the past."""
        return (one_hot(self.actions, self.arms) - self.chances) * self.decided[..., None]

    def weighted_contrasts(self, stage: int) -> Tensor:
        """`[n, arms]` with mean 0 given the past. Unlike `innovations`, it needs one propensity."""
        given = one_hot(self.actions[stage], self.arms) / self.propensities[stage, :, None]
        return (given - self.available[stage].double()) * self.decided[stage, :, None]

    @functools.cached_property
    def weight_inflation(self) -> float:
        """About how many patients it takes for one to match a regime at every stage."""
        inverse = (1 / self.propensities).where(self.decided, 0).sum(dim=1)
        logs = (inverse / self.decided.sum(dim=1).clamp(min=1)).clamp(min=1).log()
        return float(np.exp(min(float(logs @ self.decided.double().mean(dim=1)), 30)))

    def note(self, name: str, stage: int, value: V) -> V:
        """`value`, which a fit chose for one stage. It is kept in `info[name]`, a list by stage."""
        self.info.setdefault(name, [None] * self.data.horizon)[stage] = value
        return value

    def stages_backward(self) -> list[int]:
        """The stages that someone reached, last first."""
        return list(reversed(range(int(self.data.lengths.max()))))

    def critic(
        self,
        tensors: dict[str, Tensor] | None = None,
        stages: Container[int] | None = None,
        levels: Tensor | None = None,
        **changes: Any,
    ) -> Critic | None:
        """For a Q-function that was fitted to `rewards`. There is none if those never vary.

        With `stages`, it was fitted at each of those apart, to the patients who had a choice.
        `levels` are what its values lack at each stage, in the units of `rewards`.
        """
        if not self.reward_scale:
            return None
        lacking = torch.zeros(self.data.horizon) if levels is None else levels
        restored = (self.outcome_mean + lacking.double() / self.reward_scale).tolist()
        units = Units(
            unit=1 / self.reward_scale,
            levels=[
                one if stages is None or t in stages else None for t, one in enumerate(restored)
            ],
            feedback=self._agent.feedback,
            needs_choice=stages is not None,
        )
        return Critic(units.replace(**changes), tensors or {})

    def policy(
        self, kind: type[P], tensors: dict[str, Tensor], critic: Critic | None = None, **config: Any
    ) -> P:
        """Wrap what was learned with what is needed to apply it."""
        if critic:
            config["critic"], tensors = critic.units.stated(), tensors | critic.tensors
        config |= {
            "horizon": self.data.horizon,
            "labels": self.data.labels,
            "covariate_names": self.data.covariate_names,
            "info": self.info,
        }
        config.setdefault("history", self._agent.history)
        tensors = tensors | self.bounds
        learned = {name: tensor.detach().to("cpu", copy=True) for name, tensor in tensors.items()}
        if self.data.doses:
            config["doses"] = vars(self.data.doses)
        elif not (supported := self.data._ever_given(self._agent._pools_stages())).all():
            learned["supported"] = supported
        return kind(config, learned | self.scaling._asdict(), self.data.preparation)


def unit_size(weights: Tensor, mask: Tensor) -> Tensor:
    """`weights` scaled to a mean absolute value of 1 along the last axis, within `mask`."""
    size = weights.abs().sum(dim=-1, keepdim=True) / mask.sum(dim=-1, keepdim=True).clamp(min=1)
    return torch.where(size > 1e-12, weights / size, 0)


def inverse_product(propensities: Tensor) -> Tensor:
    """`[n]` weights proportional to 1 / (product over stages), formed in log space."""
    logs = -propensities.log().sum(dim=0)
    return (logs - logs.logsumexp(dim=0)).exp() * len(logs)
