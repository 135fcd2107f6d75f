"""The contract that every offline agent keeps, ours and anyone else's."""

import tempfile
from collections.abc import Callable, Collection
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from stagewise.agents.policies.fitted import FittedPolicy, load_policy
from stagewise.core.adapters import as_policy
from stagewise.core.errors import unknown
from stagewise.core.policy import Policy
from stagewise.offline_data import Dataset


def _easy(patients: int = 400, horizon: int = 2, seed: int = 0) -> tuple[Dataset, Tensor]:
    """A log in which treatment 1 helps exactly when the first covariate is positive."""
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(patients, horizon, 3))
    best, followed = x[:, :, 0] > 0, rng.random((patients, horizon)) < 0.7
    rewards = followed + 0.2 * rng.normal(size=followed.shape)
    chances = np.where(followed, 0.7, 0.3)  # a behaviour that is good enough to be worth cloning
    data = Dataset(x, best == followed, rewards.sum(axis=1), propensities=chances, rewards=rewards)
    return data, torch.from_numpy(best).long()


class _Contract:
    def __init__(self, agent: Any) -> None:
        self._agent, self._data, self._new = agent, _easy()[0], _easy(seed=1)[0]
        self._policy = self._fit(self._data)
        self._chosen = self._policy.recommend(self._new)

    def _fit(self, data: Dataset) -> Policy:
        return as_policy(self._agent.fit(data))

    def _runs_on(self, data: Dataset) -> bool:
        chosen = self._fit(data).recommend(data)
        return chosen.shape == data.actions.shape and bool(((chosen >= 0) == data.mask).all())

    def repeatable(self) -> bool:
        """fitting twice must give the same policy"""
        return torch.equal(self._fit(self._data).recommend(self._new), self._chosen)

    def save_and_load(self) -> bool:
        """a saved policy must act as before"""
        if not isinstance(self._policy, FittedPolicy):
            return True  # someone else's policy has no file format of ours to keep
        with tempfile.TemporaryDirectory() as folder:
            self._policy.save(Path(folder, "policy"))
            loaded = load_policy(Path(folder, "policy"))
        return torch.equal(loaded.recommend(self._new), self._chosen)

    def horizon_one(self) -> bool:
        """a single stage must work"""
        return self._runs_on(_easy(horizon=1)[0])

    def constant_outcome(self) -> bool:
        """a constant outcome must work"""
        ones = torch.ones(self._data.actions.shape)
        return self._runs_on(self._data.replace(outcome=ones.sum(dim=1), rewards=ones))

    def constant_covariate(self) -> bool:
        """a constant covariate must not stop it from learning"""
        (data, best), covariates = _easy(), self._data.covariates.clone()
        covariates[:, :, 1] = 7.0
        data = data.replace(covariates=covariates)
        return _agreement(self._fit(data).recommend(data), best) > 0.75

    def unequal_lengths(self) -> bool:
        """patients with fewer stages must work"""
        lengths, rewards = 1 + (torch.arange(len(self._data)) % 3 > 0), self._data.rewards
        assert rewards is not None
        outcome = rewards[:, 0] + rewards[:, 1] * (lengths > 1)
        return self._runs_on(self._data.replace(lengths=lengths, outcome=outcome))

    def no_future(self) -> bool:
        """later covariates and treatments must not change an earlier recommendation"""
        covariates = self._new.covariates.clone()
        covariates[:, 1] = 5 - 3 * covariates[:, 1]
        changed = self._new.replace(covariates=covariates, actions=1 - self._new.actions)
        return torch.equal(self._policy.recommend(changed)[:, 0], self._chosen[:, 0])

    def learns(self) -> bool:
        """it must get over 80% of an easy problem's decisions right"""
        return _agreement(self._chosen, _easy(seed=1)[1]) > 0.8

    def invariant(self) -> bool:
        """rescaling or shifting covariates and outcome must not change what it learns"""

        def converted(data: Dataset) -> Dataset:
            assert data.rewards is not None
            rewards = 250 * data.rewards - 1000
            covariates = data.covariates * torch.tensor([1e3, 1e-3, 2]) + torch.tensor(
                [-40, 3, 1e4]
            )
            return data.replace(covariates=covariates, rewards=rewards, outcome=rewards.sum(dim=1))

        chosen = self._fit(converted(self._data)).recommend(converted(self._new))
        return _agreement(chosen, self._chosen) >= 0.99


def _agreement(first: Tensor, second: Tensor) -> float:
    return float((first == second).double().mean())


def check_agent(agent: Any, *, skip: Collection[str] = ()) -> None:
    """Raise `AssertionError`, naming each broken rule, unless `agent` keeps the contract.

    The checks are repeatable, save_and_load, horizon_one, constant_outcome, constant_covariate,
    unequal_lengths, no_future, learns and invariant. `skip` names those to leave out.
    """
    checks: dict[str, Callable[[_Contract], bool]] = {
        name: check for name, check in vars(_Contract).items() if not name.startswith("_")
    }
    for name in set(skip) - set(checks):
        raise unknown("check", name, checks)
    contract, broken = _Contract(agent() if isinstance(agent, type) else agent), []
    for name, check in checks.items():
        try:
            if name not in skip and not check(contract):
                broken.append(f"{name}: {check.__doc__}")
        except Exception as error:
            broken.append(f"{name}: {check.__doc__}, but it raised {error!r}")
    if broken:
        raise AssertionError("\n  ".join([f"{type(agent).__name__} breaks the contract:", *broken]))
