"""Logging a dataset from a simulator."""

from typing import Any

import torch

from stagewise.core.devices import require_memory, resolve_device
from stagewise.core.options import Count, Index, check
from stagewise.envs import Simulator
from stagewise.envs.rollout import Rollout, block_size
from stagewise.offline_data.behaviors import make_behavior
from stagewise.offline_data.dataset import Dataset


def check_log_size(simulator: Simulator, patients: int) -> None:
    """Refuse a log that cannot fit in memory."""
    size = (
        check("patients", patients, Count) * simulator.horizon * (10 * simulator.covariates + 100)
    )
    require_memory(size, f"A log of {patients:,} patients over {simulator.horizon} stages")


def collect(
    simulator: Simulator,
    patients: int,
    behavior: Any = "match:0.5",
    seed: int = 0,
    device: str | torch.device = "cpu",
) -> Dataset:
    """Treat new patients under a behaviour policy, logging true propensities and stage rewards.

    `behavior` is a name (`uniform`, `match:P`, `confounded:P`, `epsilon:P`, `softmax:P`) or any
    policy. `seed` picks the patients: evaluate on another.
    """
    check_log_size(simulator, patients)
    where = resolve_device(device)
    policy = make_behavior(behavior, simulator)
    policy.check_fits(simulator.horizon, simulator.covariates, simulator.arms)
    policy, moved = policy.to(where), simulator.to(where)
    shape = (patients, simulator.horizon)
    covariates = torch.empty(*shape, simulator.covariates, dtype=torch.float32)
    actions, lengths = torch.empty(shape, dtype=torch.long), torch.zeros(patients, dtype=torch.long)
    propensities = torch.ones(shape, dtype=torch.float64)
    rewards = torch.empty_like(propensities)
    for block, start in enumerate(range(0, patients, block_size(where))):
        rollout = Rollout(moved, policy, patients, seed, block, where)
        rows = slice(start, start + rollout.patients)
        for stage, decision in enumerate(rollout):
            covariates[rows, stage] = decision.observation.covariates
            actions[rows, stage] = decision.action
            rewards[rows, stage] = decision.reward.cpu()
            if decision.propensity is not None:
                propensities[rows, stage] = decision.propensity.cpu().clamp(max=1)
            lengths[rows] += 1 if decision.active is None else decision.active.cpu()
        rollout.verify()
    name = behavior if isinstance(behavior, str) else type(behavior).__name__
    return Dataset(
        covariates,
        actions,
        rewards.sum(dim=1),
        propensities=propensities,
        rewards=rewards,
        lengths=lengths,
        arms=simulator.arms,
        metadata=simulator.describe() | {"behavior": name, "seed": check("seed", seed, Index)},
    )
