"""A weighted vote of other policies."""

from typing import Any, Self

import torch
from torch import Tensor

from stagewise.agents.policies.fitted import KINDS, FittedPolicy
from stagewise.core.observation import Observation

_SURE = 3.0  # typical margins, beyond which a member's vote grows no stronger


class EnsemblePolicy(FittedPolicy):
    """Gives the treatment that its members, by their weights, regret least."""

    _kind = "ensemble"

    def __init__(self, config: dict[str, Any], tensors: dict[str, Tensor], *rest: Any) -> None:
        super().__init__(config, tensors, *rest)
        self._members = []
        for number, (kind, own) in enumerate(config["members"]):
            names = (name for name in tensors if name.startswith(f"{number}/"))
            held = {name.partition("/")[2]: tensors[name] for name in names}
            self._members.append(KINDS[kind](own, held))
        self.sees_rewards = any(member.sees_rewards for member in self._members)

    def to(self, device: torch.device) -> Self:
        clone = super().to(device)
        clone._members = [member.to(device) for member in self._members]
        return clone

    def _outputs(self, observation: Observation, memory: Any) -> tuple[Tensor, Any]:
        total, kept = observation.covariates.new_zeros(len(observation), self.arms).float(), []
        for number, member in enumerate(self._members):
            scores, own = member.scores(observation, memory[number] if memory else None)
            unit = self._tensors["units"][number, observation.stage]
            total += self._tensors["weights"][number] * votes(scores, unit)
            kept.append(own)
        return total, kept if any(own is not None for own in kept) else None


def votes(scores: Tensor, unit: Tensor) -> Tensor:
    """How far each treatment falls short of the best, in `unit`s and within a limit."""
    shortfall = (scores - scores.amax(dim=-1, keepdim=True)).float() / unit
    return _SURE * (shortfall / _SURE).tanh()


def typical_margins(scores: Tensor, decided: Tensor) -> Tensor:
    """`[T]` the median lead of the best treatment over the next, from `[T, n, arms]` scores."""
    leads = -scores.topk(2, dim=2).values.diff(dim=2)[:, :, 0]
    leads = leads.where(decided & leads.isfinite() & (leads > 0), torch.nan)
    return leads.nanmedian(dim=1).values.nan_to_num(1).float()
