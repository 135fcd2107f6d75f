"""A log as the transitions that the deep agents train on."""

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from stagewise.agents.deep.rewards import Shaping, targets_of
from stagewise.agents.deep.settings import Plan
from stagewise.agents.policies.layers import with_clock
from stagewise.agents.training import Training


class Batch(NamedTuple):
    """Some transitions, with a row for each."""

    observations: Tensor
    actions: Tensor
    rewards: Tensor
    next_observations: Tensor
    next_actions: Tensor
    # How much of the next observation's value counts: 0 after an ending, and otherwise the
    # discount times any censoring weight.
    discounts: Tensor

    def to(self, device: torch.device) -> "Batch":
        """On that device."""
        return Batch(*(values.to(device) for values in self))

    def for_d3rlpy(self) -> Any:
        """d3rlpy's batch. The discounts are in its `terminals`, so its own discount must be 1."""
        from d3rlpy.dataset import TransitionMiniBatch

        arrays = {name: values.numpy() for name, values in self._asdict().items()}
        discounts = arrays.pop("discounts")
        return TransitionMiniBatch(
            **arrays, terminals=1 - discounts, intervals=np.ones_like(discounts), transitions=[]
        )


class Transitions:
    """Each decision, the rewards of `n_step` stages from it, and the observation after them.

    With arms, an observation ends in the stage and the available treatments. With doses, it ends in
    a clock. `kept` is an earlier fit's shaping, and `among` keeps to some of the patients.
    """

    def __init__(
        self,
        training: Training,
        inputs: Tensor,
        actions: Tensor,
        plan: Plan,
        kept: Shaping | None = None,
        among: Tensor | None = None,
    ) -> None:
        (horizon, patients), self.arms = training.mask.shape, training.arms
        stages = torch.arange(horizon)
        rewards, carry, after, self.shaping = targets_of(training, inputs, plan, kept)
        if training.data.doses:
            inputs = with_clock(inputs, stages[:, None, None], horizon)
        else:
            clock = stages[:, None, None].expand_as(inputs[..., :1])
            inputs = torch.cat([inputs, clock, training.available | ~training.mask[..., None]], 2)
        self.observations, self._actions, self._rewards, self._discounts = (
            values.reshape(horizon * patients, -1).float()
            for values in (inputs, actions, rewards, carry)
        )
        stage, patient = (training.mask if among is None else training.mask & among).nonzero().T
        self.rows, self._next = stage * patients + patient, after[stage] * patients + patient

    def __len__(self) -> int:
        return len(self.rows)

    def batch(self, picks: Any) -> Batch:
        """The transitions at these positions."""
        now, after = self.rows[picks], self._next[picks]
        return Batch(
            observations=self.observations.index_select(0, now),
            actions=self._actions[now],
            rewards=self._rewards[now],
            next_observations=self.observations.index_select(0, after),
            next_actions=self._actions[after],
            discounts=self._discounts[now],
        )
