"""A fitted network or linear rule as a torch module of flat observations."""

import copy
from typing import Any

import torch
from torch import Tensor

from stagewise.core.observation import COMPACT_FROM, FlatLayout, Observation, ObservationKind

_BARRED = -1e4  # the score of a treatment that is not to be picked; -inf would spoil a loss


class PolicyModule(torch.nn.Module):
    """It runs the policy's own code on parameters, so it starts out acting as the policy does.

    Attributes:
        observation: the kind of flat observation that it takes.
    """

    def __init__(self, policy: Any) -> None:
        super().__init__()
        self._policy = policy
        self._names = {name: name.replace(".", "_") for name in policy._tensors}
        for name, tensor in policy._tensors.items():
            if name.startswith(policy._trained):
                self.register_parameter(self._names[name], torch.nn.Parameter(tensor.clone()))
            else:
                self.register_buffer(self._names[name], tensor.clone())
        self._compact = bool(policy.doses) and policy.horizon >= COMPACT_FROM
        codes = policy.doses.count if policy.doses else policy.arms
        nobody = self._seen(0, torch.zeros(1, policy.covariates), torch.zeros(1, codes))
        has_memory = policy._outputs(nobody, None)[1] is not None
        self.observation: ObservationKind = "history" if has_memory else "current"
        self._layout = FlatLayout.like(self.observation, nobody)

    def forward(self, observations: Tensor) -> Tensor:
        """`[n, arms]` scores or `[n, d]` doses, for `[n, size]` rows that may be of any stages."""
        layout, horizon = self._layout, self._policy.horizon
        if observations.ndim != 2 or observations.shape[1] != layout.size:
            raise ValueError(
                f"This module takes flat observations of the kind {self.observation!r}, of shape "
                f"[n, {layout.size}], not {list(observations.shape)}."
            )
        policy = copy.copy(self._policy)
        policy._tensors = {name: getattr(self, own) for name, own in self._names.items()}
        clock = observations[:, layout.stage]
        stages = (clock[:, 0] * horizon).round() if self._compact else clock.argmax(dim=1)
        stages, order = stages.long().clamp(0, horizon - 1).sort(stable=True)
        present, counts = stages.unique_consecutive(return_counts=True)
        groups = zip(present.tolist(), observations[order].split(counts.tolist()), strict=True)
        outputs = [self._at_stage(policy, stage, rows) for stage, rows in groups]
        return torch.cat(outputs)[order.argsort()]

    def _at_stage(self, policy: Any, stage: int, rows: Tensor) -> Tensor:
        layout, memory = self._layout, None
        given = torch.zeros_like(rows[:, layout.treatment])
        for earlier in range(stage if self.observation == "history" else 0):
            slot = rows[:, layout.slot_start(earlier) : layout.slot_start(earlier + 1)]
            seen = self._seen(earlier, slot[:, layout.covariates], given)
            memory, given = policy._outputs(seen, memory)[1], slot[:, layout.covariates.stop :]
        seen = self._seen(stage, rows[:, layout.covariates], rows[:, layout.treatment])
        if policy.doses:
            return policy.act(seen, memory)[0]
        scores = policy.scores(seen, memory)[0]
        return scores.masked_fill(scores.isneginf(), _BARRED)

    def _seen(self, stage: int, covariates: Tensor, last: Tensor) -> Observation:
        """`last` is the previous treatment as flat observations have it."""
        policy = self._policy
        if not policy.doses:
            last = last.argmax(dim=1).masked_fill(last.amax(dim=1) <= 0, -1)
        return Observation(
            stage=stage,
            covariates=covariates,
            last_action=last,
            horizon=policy.horizon,
            arms=policy.arms,
            doses=policy.doses,
            compact_stage=self._compact,
        )
