"""Which treatments a log shows enough of, for patients like each one."""

from typing import NamedTuple

import torch
from torch import Tensor

from stagewise.agents.policies.layers import Tensors
from stagewise.core.masks import only_allowed, pick
from stagewise.core.observation import Observation, one_hot
from stagewise.core.tensor_trees import find_leaves

PREFIX = "support."
# A treatment that is given this often, against the likeliest one, is part of the log's own policy.
USUAL_SHARE = 0.25


def support_inputs(seen: Observation) -> Tensor:
    """What the log's policy may have acted on, in its own units."""
    last = one_hot(seen.last_action, seen.arms)
    allowed = torch.ones_like(last) if seen.allowed is None else seen.allowed
    stage = torch.full_like(last[:, :1], seen.stage)
    return torch.cat([seen.covariates.float(), last, allowed, stage], dim=1)


class Support(NamedTuple):
    """For a batch of patients, `[n, arms]` booleans."""

    shown: Tensor  # the treatments that the log shows enough of
    usual: Tensor  # the log's likeliest one

    @classmethod
    def at(cls, seen: Observation, tensors: Tensors) -> "Support":
        """From a tree whose leaves count each treatment, and mark those that have enough."""
        leaves = find_leaves(tensors, PREFIX, support_inputs(seen))[:, 0]
        counts = only_allowed(tensors[f"{PREFIX}value"][leaves], seen.allowed)
        most, likeliest = counts.max(dim=1, keepdim=True)
        shown = tensors[f"{PREFIX}enough"][leaves] | (counts >= USUAL_SHARE * most)
        return cls(shown, one_hot(likeliest[:, 0], seen.arms) > 0)

    def scores(self, scores: Tensor) -> Tensor:
        """The same among the shown treatments. If the best is not one, only the usual is left."""
        stays = pick(self.shown, scores.argmax(dim=1))[:, None]
        otherwise = only_allowed(torch.zeros_like(scores), self.usual)
        return only_allowed(scores, self.shown).where(stays, otherwise)

    def probabilities(self, chances: Tensor) -> Tensor:
        """The usual treatment takes the chances of those that are not shown."""
        return chances * self.shown + self.usual * (chances * ~self.shown).sum(dim=1, keepdim=True)
