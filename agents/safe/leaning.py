"""The last retreat from a limit: any policy, moved toward one fixed treatment."""

from typing import Any, Self

import torch
from torch import Tensor

from stagewise.agents.policies.fitted import KINDS, FittedPolicy, is_ours
from stagewise.agents.wrapping import info_of
from stagewise.core.distributions import median
from stagewise.core.errors import StagewiseError
from stagewise.core.observation import Observation, one_hot
from stagewise.core.policy import Policy, as_probabilities, check_shape, guarded
from stagewise.core.utilities.files import PathLike
from stagewise.offline_data import Dataset


class LeaningPolicy(FittedPolicy):
    """Doses go a `share` of the way `toward` one end of their ranges, which is -1 or 1.

    With arms, it gives the arm `toward` with a chance of `share`, wherever that is allowed.
    """

    _kind = "leaning"

    def __init__(
        self, config: dict[str, Any], tensors: dict[str, Tensor], *rest: Any, inner: Any = None
    ) -> None:
        super().__init__(config, tensors, *rest)
        self._inner: Policy = inner or KINDS[config["class"]](config["inner"], tensors)
        self._stand_in_for(self._inner)

    @classmethod
    def of(cls, policy: Policy, data: Dataset, toward: int, share: float) -> Self:
        """Around a policy that was fitted to `data`."""
        config = {"horizon": data.horizon, "labels": data.labels, "toward": toward, "share": share}
        config |= {"covariate_names": data.covariate_names, "info": info_of(policy)}
        if not is_ours(policy):
            return cls(config, {}, data.preparation, inner=guarded(policy))
        config |= {"class": policy._kind, "inner": policy._config | {"info": {}}}
        config["measure"] = policy._config.get("measure")
        return cls(config, policy._tensors, data.preparation)

    def act(self, observation: Observation, memory: Any) -> tuple[Tensor, Any]:
        choice, memory = self._inner.act(observation, memory)
        choice, toward = check_shape(choice, observation), self._config["toward"]
        if doses := observation.doses:
            own = doses.clip(median(choice, observation.last_action))
            end = doses.from_unit(torch.full_like(own, toward))
            return own.lerp(end, self._config["share"]), memory
        fixed = one_hot(torch.full_like(observation.last_action, toward), observation.arms)
        fixed = fixed if observation.allowed is None else fixed * observation.allowed
        moved = self._config["share"] * fixed
        own = as_probabilities(choice, observation)
        return own * (1 - moved.sum(dim=1, keepdim=True)) + moved, memory

    def scores(self, observation: Observation, memory: Any) -> tuple[Tensor, Any]:
        return self._outputs(observation, memory)

    def _outputs(self, observation: Observation, memory: Any) -> tuple[Tensor, Any]:
        return self.act(observation, memory)

    def to(self, device: torch.device) -> Self:
        clone = super().to(device)
        clone._inner = self._inner.to(device)
        return clone

    def save(self, path: PathLike) -> None:
        if "class" not in self._config:
            raise StagewiseError("This policy cannot be saved: its learner's is code, not data.")
        super().save(path)
