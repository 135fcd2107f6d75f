"""The logging policy's likeliest treatment: what `auto` falls back on if nothing beats the log."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from stagewise.agents.base import Agent
from stagewise.agents.policies.fitted import FittedPolicy
from stagewise.agents.training import Training
from stagewise.core.observation import Observation
from stagewise.core.seeding import derive_seed
from stagewise.core.tensor_trees import export_trees, find_leaves

_DEPTH, _LEAF = 14, 10  # of the tree; a leaf's size is in decisions


class ImitationPolicy(FittedPolicy):
    """One tree on the history and the stage, whose leaves hold the treatments' shares."""

    _kind = "imitation"
    _splits = True

    def _outputs(self, observation: Observation, memory: Any) -> tuple[Tensor, Any]:
        features, memory = self._features(observation, memory)
        leaves = find_leaves(self._tensors, "", _with_stage(features, observation.stage))
        return self._tensors["value"][leaves[:, 0]], memory


@dataclass(frozen=True, kw_only=True)
class Imitation(Agent):
    """A classification tree of the logged treatments. Unlike `bc`, it needs no extra."""

    def _pools_stages(self) -> bool:
        return True

    def _fit(self, training: Training) -> ImitationPolicy:
        from sklearn.tree import DecisionTreeRegressor

        current, mask = training.features.current, training.mask
        x = torch.cat([_with_stage(current[t, rows], t) for t, rows in enumerate(mask)])
        seed = derive_seed(self.seed, "tree")
        tree = DecisionTreeRegressor(max_depth=_DEPTH, min_samples_leaf=_LEAF, random_state=seed)
        tree.fit(x.numpy(), np.eye(training.arms)[training.actions[mask].numpy()])
        return training.policy(ImitationPolicy, export_trees(tree, x.numpy()))


def _with_stage(features: Tensor, stage: int) -> Tensor:
    return torch.nn.functional.pad(features, (0, 1), value=float(stage))
