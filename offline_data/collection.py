"""Logging a dataset from a simulator."""

from typing import Any

import torch

from stagewise.core.devices import require_memory, resolve_device
from stagewise.core.options import Count, Index, check
from stagewise.core.policy import fitted_to
from stagewise.envs import Simulator
from stagewise.envs.rollout import Rollout, block_size
from stagewise.envs.simulator import as_simulator
from stagewise.offline_data.behaviors import make_behavior
from stagewise.offline_data.dataset import Dataset


def check_log_size(simulator: Simulator, patients: int) -> None:
    """Refuse a log that cannot fit in memory."""
    size = (
        check("patients", patients, Count)
        * simulator.horizon
        * (10 * simulator.covariates + 8 * simulator.arms + 100)
    )
    require_memory(size, f"A log of {patients:,} patients over {simulator.horizon} stages")


def collect(
    simulator: Any,
    patients: int,
    behavior: Any = "match:0.5",
    seed: int = 0,
    device: str | torch.device = "cpu",
) -> Dataset:
    """Treat new patients under a behaviour policy, logging true propensities and stage rewards.

    `simulator` may be a stagewise environment. `behavior` is a name (`source`, `uniform`,
    `match:P`, `confounded:P`, `epsilon:P`, `softmax:P`) or any policy. `seed` picks the patients:
    evaluate on another.
    """
    simulator = as_simulator(simulator)
    check_log_size(simulator, patients)
    where = resolve_device(device)
    policy = fitted_to(make_behavior(behavior, simulator), simulator, where)
    moved = simulator.to(where)
    shape = (patients, simulator.horizon)
    covariates = torch.zeros(*shape, simulator.covariates, dtype=torch.float32)
    actions, lengths = torch.zeros(shape, dtype=torch.long), torch.zeros(patients, dtype=torch.long)
    propensities = torch.ones(shape, dtype=torch.float64)
    rewards, allowed = torch.zeros_like(propensities), None
    for block, start in enumerate(range(0, patients, block_size(where))):
        rollout = Rollout(moved, policy, patients, seed, block, where)
        everyone = slice(start, start + rollout.patients)
        for stage, decision in enumerate(rollout):
            rows = everyone if decision.rows is None else start + decision.rows
            seen = decision.state.observation
            covariates[rows, stage] = seen.covariates.cpu()
            actions[rows, stage] = decision.action.cpu()
            rewards[rows, stage] = decision.reward.cpu().double()
            if (chance := decision.propensity) is not None:
                propensities[rows, stage] = chance.cpu().double().clamp(max=1)
            if seen.allowed is not None:
                if allowed is None:
                    allowed = torch.ones(*shape, simulator.arms, dtype=torch.bool)
                allowed[rows, stage] = seen.allowed.cpu()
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
        allowed=allowed,
        labels=simulator.labels,
        covariate_names=simulator.covariate_names,
        metadata=simulator.describe() | {"behavior": name, "seed": check("seed", seed, Index)},
    )
