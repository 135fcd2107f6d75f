"""The policies that agents return: tensors and JSON, with no code of their own to store."""

import copy
import math
from abc import abstractmethod
from typing import Any, ClassVar, Self, TypeGuard

import torch
from torch import Tensor

from stagewise.agents.policies import critic, storage
from stagewise.agents.policies.layers import lstm_step, with_clock
from stagewise.agents.policies.module import PolicyModule
from stagewise.agents.policies.support import PREFIX, Support
from stagewise.core.devices import CPU, WITHOUT_FLOAT64
from stagewise.core.errors import FormatError, NotApplicableError, StagewiseError
from stagewise.core.masks import has_choice, only_allowed, within
from stagewise.core.observation import COMPACT_FROM, Observation
from stagewise.core.policy import Policy
from stagewise.core.sizes import check_sizes
from stagewise.core.utilities.files import PathLike, existing_file, reading
from stagewise.offline_data import Dataset, Preparation
from stagewise.offline_data.features import Scaling

_PREPARATION = "preparation."
SUMMARISED = "current and lstm"  # the history that is this stage's features and an LSTM's summary
_TRIED_STAGES = 20
KINDS: dict[str, type["FittedPolicy"]] = {}


class FittedPolicy(Policy):
    """A learned regime that gives the treatment with the highest score.

    Args:
        config: the policy's sizes, names and `info`, as JSON values. Agents and `load_policy`
            supply this and the other arguments.
        tensors: its parameters, by name.
        preparation: what turns a raw table into covariates, if it was fitted on one.

    Attributes:
        labels: the treatments' names.
        covariate_names: the covariates' names.
        info: what the fit found and how, such as whether propensities were logged or estimated.
    """

    _kind: ClassVar[str]
    # Trees may split exactly at a logged value, so their features must be formed as in training.
    _splits: ClassVar[bool] = False
    _trained: ClassVar[tuple[str, ...]] = ()  # how the names of a network's parameters begin
    horizon: int
    covariates: int
    arms: int

    def __init_subclass__(cls) -> None:
        if "_kind" in vars(cls):
            KINDS[cls._kind], cls._trusted = cls, True

    def __init__(
        self,
        config: dict[str, Any],
        tensors: dict[str, Tensor],
        preparation: Preparation | None = None,
    ) -> None:
        self._config, self.preparation = config, preparation
        # A product's rounding depends on the layout, so this is the one that a file gives back.
        self._tensors = {name: tensor.contiguous() for name, tensor in tensors.items()}
        self.labels: tuple[str, ...] = tuple(config["labels"])
        self.covariate_names: tuple[str, ...] = tuple(config["covariate_names"])
        self.info: dict[str, Any] = config["info"]
        self.horizon, self.arms = config["horizon"], len(self.labels)
        self.covariates = len(self.covariate_names)
        self.sees_rewards = config.get("sees_rewards", False)
        self._units = units = critic.Units.read(config["critic"]) if "critic" in config else None
        if units:
            self.q_gamma, self.q_feedback = units.gamma, units.feedback
        self._costly = any(name.endswith("roots") and PREFIX not in name for name in tensors)

    @property
    def stage_weights(self) -> Tensor | None:
        """`[T]` learned importance of each stage, summing to 1; None if the agent learns none."""
        weights = self.info.get("stage_weights")
        return None if weights is None else torch.tensor(weights, dtype=torch.float64)

    def act(self, observation: Observation, memory: Any) -> tuple[Tensor, Any]:
        outputs, memory = self._outputs(observation, memory)
        if outputs.shape[1] == 1 and not self._is_restricted(observation):
            return (outputs[:, 0] > 0).long(), memory
        return self._ranked(outputs, observation).argmax(dim=1), memory

    def scores(self, observation: Observation, memory: Any) -> tuple[Tensor, Any]:
        outputs, memory = self._outputs(observation, memory)
        return self._ranked(outputs, observation), memory

    def q_values(
        self, observation: Observation, memory: Any = None, doses: Tensor | None = None
    ) -> Tensor:
        if (units := self._units) is None:
            return super().q_values(observation)
        self.check_fits(observation.horizon, observation.covariates.shape[1], observation.arms)
        outputs, kept = self._values(observation, memory, doses)
        if observation.stage and memory is None and kept is not None:
            raise StagewiseError(
                "This policy reads earlier stages, so q_values needs the memory that act returned "
                "at the previous one."
            )
        level = units.levels[observation.stage]
        values = units.unit * outputs.float() + (math.nan if level is None else level)
        if units.potential_unit:
            features = self._features(observation, memory)[0]
            potential = critic.potential(self._tensors, features, observation)
            values = values + units.potential_unit * potential[:, None]
        if self.doses:
            return values[:, 0]
        if units.needs_choice and observation.allowed is not None:
            values = values.where(has_choice(observation.allowed)[:, None], math.nan)
        return only_allowed(values, observation.allowed)

    def _values(self, seen: Observation, memory: Any, doses: Any) -> tuple[Tensor, Any]:
        """The critic's `[n, arms]` outputs, or for doses `[n, 1]`; and the next memory."""
        return self._outputs(seen, memory)

    def _without_critic(self) -> Self:
        config = {name: value for name, value in self._config.items() if name != "critic"}
        kept = {k: v for k, v in self._tensors.items() if not k.startswith(critic.PREFIX)}
        return type(self)(config, kept, self.preparation)

    def to_module(self) -> torch.nn.Module:
        if not self._trained:
            return super().to_module()
        if self.sees_rewards:
            raise NotApplicableError("This policy reads its rewards, which flat observations lack.")
        return PolicyModule(self._without_critic().to(CPU))

    def _ranked(self, outputs: Tensor, seen: Observation) -> Tensor:
        """A score for each arm, which is -inf for those that are not to be picked."""
        if outputs.shape[1] == 1:
            outputs = torch.cat([torch.zeros_like(outputs), outputs], dim=1)
        scores = only_allowed(outputs, self._candidates(seen))
        return Support.at(seen, self._tensors).scores(scores) if self._keeps_to_log else scores

    @property
    def _keeps_to_log(self) -> bool:
        return f"{PREFIX}roots" in self._tensors

    def _is_restricted(self, seen: Observation) -> bool:
        return seen.allowed is not None or "supported" in self._tensors or self._keeps_to_log

    def _candidates(self, seen: Observation) -> Tensor | None:
        """The allowed treatments that the training log gave; if it gave none, all allowed ones."""
        if "supported" not in self._tensors:
            return seen.allowed
        return within(seen.allowed, self._tensors["supported"][seen.stage][None])

    @abstractmethod
    def _outputs(self, observation: Observation, memory: Any) -> tuple[Tensor, Any]:
        """A score for each arm, or one column: how much better treatment 1 is than 0."""

    def _features(self, seen: Observation, memory: Any) -> tuple[Tensor, Any]:
        scaling = Scaling(self._tensors["mean"], self._tensors["scale"])
        covariates = seen.covariates.to(scaling.mean.dtype) if self._splits else seen.covariates
        features = scaling.encode(seen.stage, covariates, seen.last_action, self.doses or self.arms)
        if self._config["history"] == SUMMARISED:
            clock = torch.full_like(features[:, :1], seen.stage / seen.horizon)
            cell = lstm_step(self._tensors, torch.cat([features, clock], dim=1), memory)
            return torch.cat([features, cell[0].to(features.dtype)], dim=1), cell
        if self._config["history"] != "full":
            return features, None
        features = features if memory is None else torch.cat([features, memory], dim=1)
        return features, features

    def _pooled(self, features: Tensor, stage: int) -> Tensor:
        """What a model of all stages sees: the history, padded to one width, and the stage."""
        features = torch.nn.functional.pad(features, (0, self._config["width"] - features.shape[1]))
        return with_clock(features, stage, self.horizon)

    def to(self, device: torch.device) -> Self:
        clone = copy.copy(self)
        precise = self._splits and device.type not in WITHOUT_FLOAT64
        kept = ("mean", "scale", "threshold") if precise else ()
        clone._tensors = {
            name: (x.float() if x.is_floating_point() and not name.endswith(kept) else x).to(device)
            for name, x in self._tensors.items()
        }
        return clone

    def save(self, path: PathLike) -> None:
        contents, tensors = {"class": self._kind, "config": self._config}, dict(self._tensors)
        if self.preparation is not None:
            contents["preparation"] = self.preparation.config
            tensors |= prefixed(_PREPARATION, self.preparation.tensors)
        storage.write(path, contents, tensors)


def is_ours(policy: object) -> TypeGuard[FittedPolicy]:
    """Whether it is of a kind that a file can hold: all in its tensors and its configuration."""
    return type(policy) in KINDS.values()


def prefixed(prefix: str, tensors: dict[str, Tensor]) -> dict[str, Tensor]:
    """The same tensors, with `prefix` before each name."""
    return {prefix + name: tensor for name, tensor in tensors.items()}


def load_policy(path: PathLike) -> FittedPolicy:
    """Read what `policy.save` wrote. Nothing in the file is run or unpickled.

    Args:
        path: the policy's file.
    """
    with reading(existing_file(path), "policy"):
        contents, tensors = storage.read(path)
        if contents["class"] not in KINDS:
            raise FormatError(f"{path} holds a {contents['class']} policy, from a newer stagewise.")
        preparation = None
        if "preparation" in contents:
            names = [name for name in tensors if name.startswith(_PREPARATION)]
            own = {name.removeprefix(_PREPARATION): tensors.pop(name) for name in names}
            preparation = Preparation(contents["preparation"], own)
        policy = KINDS[contents["class"]](contents["config"], tensors, preparation)
        _try_out(policy)
    return policy


def _try_out(policy: FittedPolicy) -> None:
    """Treat one made-up patient, which shows whether a file's tensors fit its configuration."""
    check_sizes(covariates=policy.covariates, arms=policy.arms)
    stages, doses = min(policy.horizon, _TRIED_STAGES), policy.doses
    actions = torch.tensor(doses.low).expand(1, stages, -1) if doses else torch.zeros(1, stages)
    measure = policy._config.get("measure")  # that of the limit, if the policy acts on its cost
    patient = Dataset(
        *(torch.zeros(1, stages, policy.covariates), actions, [0]),
        rewards=torch.zeros(1, stages),
        arms=policy.arms or None,
        doses=doses,
        compact_stage=bool(doses) and policy.horizon >= COMPACT_FROM,
        measures=None if measure is None else {measure: torch.zeros(1, stages)},
        limit=None if measure is None else {measure: 0},
    )
    first, *_ = (seen for seen, _ in policy._replay(patient))
    if policy._units:
        policy.q_values(first)
        if len(policy._units.levels) != policy.horizon:
            raise ValueError("its critic is for another horizon")
