"""What all offline agents share: their common options, and the data as they learn from it."""

import functools
from dataclasses import dataclass
from typing import Any, ClassVar, Literal, TypeVar

import torch
from torch import Tensor

from stagewise.agents.policies.fitted import FittedPolicy
from stagewise.core.devices import one_thread, resolve_device
from stagewise.core.errors import NotApplicableError, StagewiseError
from stagewise.core.options import Feedback, Index, Options
from stagewise.offline_data import Dataset
from stagewise.offline_data.features import Features, Scaling, moments
from stagewise.offline_data.propensity import estimate_propensities

P = TypeVar("P", bound=FittedPolicy)


@dataclass(frozen=True, kw_only=True)
class Agent(Options):
    """A learner: a `Dataset` in, a policy out. Its fields are its hyperparameters."""

    # What a rule sees: this stage's covariates and the previous treatment, or everything so far.
    history: Literal["current", "full"] = "current"
    # "total" uses each patient's outcome alone, even if stage rewards were logged.
    feedback: Feedback = "total"
    # "auto" takes logged propensities if there are any, and otherwise fits logistic regressions.
    propensity: Literal["auto", "logged", "estimated"] = "auto"
    seed: Index = 0
    # Where networks train. Regressions, trees and `joint` run on the CPU regardless.
    device: str = "cpu"

    _binary: ClassVar[bool] = True
    _imports: ClassVar[tuple[str, ...]] = ("sklearn.ensemble",)  # slow modules that a fit loads

    def fit(self, data: Dataset) -> FittedPolicy:
        """Learn a policy. The same data and seed give the same one."""
        name = type(self).__name__
        if not isinstance(data, Dataset):
            raise StagewiseError(f"{name}.fit takes a Dataset, not {type(data).__name__}.")
        if self._binary and data.arms > 2:
            raise NotApplicableError(
                f"{name} handles two treatments only; the data has {data.arms} arms."
            )
        if self.propensity == "logged" and data.propensities is None:
            raise StagewiseError("propensity='logged', but the dataset has no propensities.")
        resolve_device(self.device)
        data.check_positivity()
        with one_thread(), torch.enable_grad():
            return self._fit(Training(data, self))

    def _fit(self, training: "Training") -> FittedPolicy:
        raise NotImplementedError

    def _scaling(self, data: Dataset) -> Scaling:
        return Scaling.fit(data)


class Training:
    """A dataset standardised for one agent. Tensors are `[T, n]`, and padding has no weight."""

    def __init__(self, data: Dataset, agent: Agent) -> None:
        self.data, self._agent = data, agent
        self.scaling = agent._scaling(data)
        self.features = Features(data, self.scaling, full=agent.history == "full")
        self.mask, self.actions = self.features.mask, self.features.actions
        self.signs = (2.0 * self.actions - 1) * self.mask  # the paper's A
        self.info: dict[str, Any] = {"agent": type(agent).__name__, "feedback": agent.feedback}
        self.summaries: Tensor | None = None  # learned histories to model propensities on

        # Everything is in units of the outcome's standard deviation.
        self.outcome_mean, self.outcome_scale = map(float, moments(data.outcome))
        self.outcome = (data.outcome - self.outcome_mean) * self.outcome_scale  # [n]
        if agent.feedback == "stage":
            rewards = data._arrays().paid_rewards("stage").T
            self.rewards = rewards * (self.outcome_scale or float(moments(rewards[self.mask])[1]))
            self.outcome_mean = 0.0  # stage rewards keep their level: it matters if lengths differ
        else:
            self.rewards = self.outcome * (torch.arange(data.horizon)[:, None] == data.lengths - 1)
        # What is still to come at each stage. On the total track that is the whole outcome.
        self.returns = self.rewards.flip(0).cumsum(dim=0).flip(0)

    def centred(self, values: Tensor) -> Tensor:
        """`values` less each stage's mean over its patients."""
        means = (values * self.mask).sum(dim=1, keepdim=True) / self.patients[:, None]
        return (values - means) * self.mask

    @functools.cached_property
    def patients(self) -> Tensor:
        """`[T]` patients at each stage, but at least 1, to divide by."""
        return self.mask.sum(dim=1).clamp(min=1)

    @functools.cached_property
    def propensities(self) -> Tensor:
        """The probability of each logged action."""
        if self.data.propensities is not None and self._agent.propensity != "estimated":
            self.info["propensities"] = "logged"
            return self.data.propensities.T
        self.info["propensities"] = "estimated"
        chances = torch.ones(self.mask.shape, dtype=torch.float64)
        for stage, rows in enumerate(self.mask):
            inputs = self.features.at(stage) if self.summaries is None else self.summaries[stage]
            given = self.actions[stage, rows]
            fitted = estimate_propensities(inputs[rows], given, self.data.arms, inputs[rows])
            chances[stage, rows] = fitted.gather(1, given[:, None])[:, 0]
        return chances

    @functools.cached_property
    def surprises(self) -> Tensor:
        """A - E[A | history]: uncorrelated with the past, however confounded the treatment."""
        return 2 * self.signs * (1 - self.propensities)

    def stages_backward(self) -> list[int]:
        """The stages that someone reached, last first."""
        return list(reversed(range(int(self.data.lengths.max()))))

    def policy(self, kind: type[P], tensors: dict[str, Tensor], **config: Any) -> P:
        """Wrap what was learned with what is needed to apply it."""
        config |= {
            "horizon": self.data.horizon,
            "labels": self.data.labels,
            "covariate_names": self.data.covariate_names,
            "history": self._agent.history,
            "info": self.info,
        }
        learned = {name: tensor.detach().cpu() for name, tensor in tensors.items()}
        return kind(config, learned | self.scaling._asdict(), self.data.preparation)


def unit_size(weights: Tensor, mask: Tensor) -> Tensor:
    """`weights` scaled to a mean absolute value of 1 along the last axis, within `mask`."""
    size = weights.abs().sum(dim=-1, keepdim=True) / mask.sum(dim=-1, keepdim=True).clamp(min=1)
    return torch.where(size > 1e-12, weights / size, 0)


def inverse_product(propensities: Tensor) -> Tensor:
    """`[n]` weights proportional to 1 / (product over stages), formed in log space."""
    logs = -propensities.log().sum(dim=0)
    return (logs - logs.logsumexp(dim=0)).exp() * len(logs)
