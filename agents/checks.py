"""The contract that every offline agent keeps, ours and anyone else's."""

import contextlib
import functools
import tempfile
import warnings
from collections.abc import Callable, Collection
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from stagewise.agents.policies.fitted import FittedPolicy, load_policy
from stagewise.core.adapters import as_policy
from stagewise.core.doses import Doses
from stagewise.core.errors import NotApplicableError, unknown
from stagewise.core.observation import Observation
from stagewise.core.policy import Policy, as_probabilities, guarded
from stagewise.offline_data import Dataset

_Log = tuple[Dataset, Tensor]  # with the best treatments
_FOLLOWS = 0.7  # a behaviour that is good enough to be worth cloning
# An agent that was written for two treatments without masks is only warned of these.
_GENERAL = ("three_arms", "masks", "endings", "forced_decisions")
_FOR_DOSES = ("repeatable", "save_and_load", "learns", "invariant")
_NEAR = 0.2  # of a dose from 0 to 2, within which it counts as the same


def _easy_log(
    finite: bool, patients: int = 400, horizon: int = 2, seed: int = 0, arms: int = 2
) -> _Log:
    """Treatment 1 helps if the first covariate is positive; with more arms, the largest one's."""
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(patients, horizon, 3))
    best = (x[:, :, 0] > 0).astype(int) if arms == 2 else x.argmax(axis=2)
    if finite:
        x = np.sign(x) if arms == 2 else np.eye(3)[best]
    followed = rng.random((patients, horizon)) < _FOLLOWS
    rewards = followed + 0.2 * rng.normal(size=followed.shape)
    given = np.where(followed, best, (best + rng.integers(1, arms, best.shape)) % arms)
    chances = np.where(followed, _FOLLOWS, (1 - _FOLLOWS) / (arms - 1))
    data = Dataset(x, given, rewards.sum(axis=1), propensities=chances, rewards=rewards)
    return data, torch.from_numpy(best)


def _easy_doses(seed: int) -> _Log:
    """Two stages, at each of which the best dose rises with the first covariate."""
    rng = np.random.default_rng(seed)
    x = rng.uniform(-1, 1, (400, 2, 3))
    best = 1 + 0.6 * x[:, :, :1]
    given = rng.uniform(best - 0.4, best + 0.4)
    rewards = -((given - best)[..., 0] ** 2)
    densities = np.full(rewards.shape, 1 / 0.8)
    data = Dataset(
        x, given, rewards.sum(axis=1), propensities=densities, rewards=rewards, doses=Doses(0, 2)
    )
    return data, torch.from_numpy(best)


class _Contract:
    def __init__(self, agent: Any, easy: Callable[..., _Log]) -> None:
        self._agent, self._easy = agent, easy
        self._data, self._new = self._easy(seed=0)[0], self._easy(seed=1)[0]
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
        return self._runs_on(self._easy(horizon=1)[0])

    def constant_outcome(self) -> bool:
        """a constant outcome must work"""
        ones = torch.ones(self._data.actions.shape)
        return self._runs_on(self._data.replace(outcome=ones.sum(dim=1), rewards=ones))

    def constant_covariate(self) -> bool:
        """a constant covariate must not stop it from learning"""
        (data, best), covariates = self._easy(), self._data.covariates.clone()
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
        return _agreement(self._chosen, self._easy(seed=1)[1]) > 0.8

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

    def three_arms(self) -> bool:
        """it must get over 70% of an easy three-arm problem right, or raise NotApplicableError"""
        (data, _), (new, best) = (self._easy(900, seed=seed, arms=3) for seed in (0, 1))
        return _agreement(self._fit(data).recommend(new), best) > 0.7

    def masks(self) -> bool:
        """it must pick allowed treatments only"""
        allowed = (torch.arange(2) == 1 - self._chosen[:, :1]).expand(-1, 2)  # not what it likes
        seen = Observation(
            0, self._new.covariates[:, 0], torch.full((len(allowed),), -1), 2, 2, allowed
        )
        choice, _ = guarded(self._policy).act(seen, None)
        return not as_probabilities(choice, seen)[~allowed].any()

    def endings(self) -> bool:
        """it must learn that a treatment ends the episode, and with it the later rewards"""
        data, _ = self._easy(800)
        assert data.rewards is not None
        ended = data.actions[:, 0] != (data.covariates[:, 0, 0] > 0)
        rewards = torch.stack([torch.zeros(len(data)), (1 + data.rewards[:, 1]) * ~ended], dim=1)
        data = data.replace(lengths=2 - ended.long(), rewards=rewards, outcome=rewards.sum(dim=1))
        return (
            _agreement(
                self._fit(data).recommend(self._new)[:, 0], self._new.covariates[:, 0, 0] > 0
            )
            > 0.8
        )

    def forced_decisions(self) -> bool:
        """patients with one allowed treatment must not sway that stage's rule"""
        data, best = self._easy(1200)
        assert data.rewards is not None
        assert data.propensities is not None
        forced = torch.stack([torch.zeros(len(data), dtype=torch.bool), data.actions[:, 0] == 1], 1)
        rewards = data.rewards.where(~forced, 0.7 - 3 * data.covariates[:, :, 0].sign())
        data = data.replace(
            actions=data.actions.masked_fill(forced, 1),
            allowed=torch.stack([~forced, torch.ones_like(forced)], dim=2),
            propensities=data.propensities.masked_fill(forced, 1),
            rewards=rewards,
            outcome=rewards.sum(dim=1),
        )
        free = ~forced[:, 1]
        return _agreement(self._fit(data).recommend(data)[free, 1], best[free, 1]) > 0.75


def _agreement(first: Tensor, second: Tensor) -> float:
    right = (first - second).abs() < _NEAR if first.is_floating_point() else first == second
    return float(right.double().mean())


def check_agent(agent: Any, *, skip: Collection[str] = (), strict: bool = False) -> None:
    """Raise `AssertionError`, naming each broken rule, unless `agent` keeps the contract.

    The checks are repeatable, save_and_load, horizon_one, constant_outcome, constant_covariate,
    unequal_lengths, no_future, learns and invariant; and three_arms, masks, endings and
    forced_decisions, which only warn unless `strict`. An agent that raises `NotApplicableError` on
    continuous covariates is checked on finite ones. One that refuses those too is checked on doses:
    repeatable, save_and_load, learns and invariant.

    Args:
        agent: an offline agent, as an instance.
        skip: the names of checks to leave out.
        strict: whether the four checks that only warn should raise too.
    """
    checks: dict[str, Callable[[_Contract], bool]] = {
        name: check for name, check in vars(_Contract).items() if not name.startswith("_")
    }
    for name in set(skip) - set(checks):
        raise unknown("check", name, checks)
    agent, broken = agent() if isinstance(agent, type) else agent, {}
    for finite in (False, True):
        with contextlib.suppress(NotApplicableError):
            contract = _Contract(agent, functools.partial(_easy_log, finite))
            break
    else:
        contract = _Contract(agent, _easy_doses)
        checks = {name: checks[name] for name in _FOR_DOSES}
    for name, check in checks.items():
        try:
            if name not in skip and not check(contract):
                broken[name] = f"{name}: {check.__doc__}"
        except Exception as error:
            if not (name in _GENERAL and isinstance(error, NotApplicableError)):
                broken[name] = f"{name}: {check.__doc__}, but it raised {error!r}"
    message = "\n  ".join([f"{type(agent).__name__} breaks the contract:", *broken.values()])
    if broken.keys() - set(() if strict else _GENERAL):
        raise AssertionError(message)
    if broken:
        warnings.warn(message, stacklevel=2)
