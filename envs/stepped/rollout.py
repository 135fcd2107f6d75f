"""The closed loop of a policy and a stepped environment, which logging and evaluation share."""

import dataclasses
import itertools
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from stagewise.core.actions import Actions, Arms
from stagewise.core.devices import CPU
from stagewise.core.distributions import require_density
from stagewise.core.doses import Doses
from stagewise.core.errors import StagewiseError
from stagewise.core.observation import Observation, WrappedObservation
from stagewise.core.policy import Policy, check_doses, check_shape, guarded
from stagewise.core.seeding import Noise, derive_seed
from stagewise.core.sizes import LARGEST
from stagewise.envs.stepped.environment import Stepped
from stagewise.envs.stepped.lanes import Infos, column


class Taken(NamedTuple):
    """One step, with a row for each lane."""

    running: Tensor  # whose episode it belongs to; the other rows mean nothing
    seen: WrappedObservation
    picked: Tensor  # what the outermost wrapper was given
    propensity: Tensor | None  # its chance or density, if the actor weighs its picks
    reward: Tensor
    measures: dict[str, Tensor]  # those that the infos have
    after: Tensor  # the next covariates
    truncated: Tensor  # whose episode was cut short here
    best: Tensor | None  # the oracle's action in the problem's own terms, if it was asked for


class Actor:
    """A policy that acts through an environment's wrappers.

    One that was made for the problem's own doses, as its rules are, keeps to those. They are then
    stretched over the range that the wrappers take.
    """

    def __init__(self, policy: Policy, env: Stepped, weighs: bool = False) -> None:
        simulator, self._env, self._weighs = env.simulator, env, weighs
        self.actions: Actions = env.actions  # what the policy chooses among
        own = simulator.doses
        if own and isinstance(env.actions, Doses) and own.count == env.actions.count:
            self.actions = own if policy.privileged or own.fits(policy.doses) else env.actions
        if policy.privileged and env.patients is None:
            raise StagewiseError(
                "This policy reads the true state, which is out of reach in another process. Use a "
                "single or a synchronous environment, or a policy such as uniform."
            )
        arms = self.actions.count if isinstance(self.actions, Arms) else 0
        covariates = simulator.covariates if policy.privileged else env.covariates
        policy._check_problem(simulator)
        try:
            policy.check_fits(policy.horizon or simulator.horizon, covariates, arms)
            check_doses(policy, None if isinstance(self.actions, Arms) else self.actions)
        except StagewiseError as error:
            remedy = "That is as its wrappers show it. For the bare one, pass env.unwrapped."
            raise type(error)(f"{error} {remedy}") from None
        self._policy = guarded(policy).to(CPU)
        self.sees_rewards, self.horizon = policy.sees_rewards, policy.horizon or simulator.horizon

    def act(
        self, seen: Observation, running: Tensor, memory: dict[Any, Any], noise: Noise
    ) -> tuple[Tensor, Tensor | None]:
        """Each lane's pick and its propensity, in the policy's own terms. It updates `memory`."""
        if self._policy.horizon and seen.stage >= self._policy.horizon:
            raise StagewiseError(
                f"The policy was made for {self.horizon} stages, but a wrapper prolongs episodes."
            )
        if not self._policy.privileged:
            picked, chance, memory[None] = self._drawn(seen, running, memory.get(None), noise)
            return picked, chance
        assert self._env.patients
        picked, chances = self.actions.none(len(seen), CPU).clamp(min=0), torch.ones(len(seen))
        for lanes, truth in self._env.patients.truths(running.numpy()):
            account = {name: getattr(seen, name) for name in ("last_reward", "cost_so_far")}
            own = {name: part[lanes] for name, part in account.items() if part is not None}
            truth = dataclasses.replace(truth, limit=seen.limit, **own)
            picked[lanes], chance, memory[lanes.start] = self._drawn(
                truth, running[lanes], memory.get(lanes.start), noise
            )
            chances[lanes] = 1.0 if chance is None else chance
        return picked, chances

    def _drawn(
        self, seen: Observation, running: Tensor, memory: Any, noise: Noise
    ) -> tuple[Tensor, Tensor | None, Any]:
        with torch.no_grad():
            choice, memory = self._policy.act(seen, memory)
        choice = check_shape(choice, seen)
        picked, valid = self.actions.draw(choice, noise, len(seen))
        if not (valid | ~running).all():
            raise self.actions.invalid()
        if not self._weighs:
            return picked, None, memory
        require_density(choice, picked, running)
        given = self.actions.admitted(picked, None, noise)
        return picked, self.actions.propensity(choice, picked, given, None), memory


class OutOfReach(Exception):
    """The oracle's actions do not reach the patients as it means them."""


class Oracle:
    """Each lane's own oracle, in place of an `Actor`."""

    sees_rewards = False

    def __init__(self, env: Stepped) -> None:
        self.actions, self.horizon = env.simulator.stepper.actions, env.simulator.horizon
        is_alike = (
            type(self.actions) is type(env.actions) and self.actions.count == env.actions.count
        )
        if env.patients is None or not is_alike:
            raise OutOfReach
        self._patients = env.patients

    def act(self, *_: Any) -> tuple[Tensor, None]:
        """Its actions."""
        self._meant = self._patients.best()
        return self._meant, None

    def verify(self, running: Tensor) -> None:
        """Call it after each step."""
        meant, given = self._meant[running], self._patients.given()[running]
        if isinstance(self.actions, Doses):
            meant, given = self.actions.to_unit(meant), self.actions.to_unit(given)
        if not torch.allclose(meant.float(), given.float(), rtol=0, atol=1e-4):
            raise OutOfReach


def episodes(
    env: Stepped,
    actor: Actor | Oracle,
    patients: int,
    seed: int,
    first: int,
    with_best: bool = False,
) -> Iterator[Taken]:
    """The steps of one episode in each lane, for patients `first` on, of so many in all.

    A single environment's first patient is the one whom `reset(seed=seed)` gives.
    """
    lanes, limit = env.lanes, env.simulator.limit
    # A vector may seed its lanes with consecutive numbers, so near seeds would share patients.
    alone = lanes.count == 1 and not first
    observations, infos = lanes.reset(seed if alone else derive_seed(seed, "episodes", first) // 2)
    noise, memory = Noise(derive_seed(seed, "choices", first)), dict[Any, Any]()
    running, last = (
        torch.arange(lanes.count) < patients - first,
        actor.actions.none(lanes.count, CPU),
    )
    paid = spent = torch.zeros(lanes.count)
    for stage in itertools.count():
        if stage == LARGEST["horizon"]:
            raise StagewiseError(f"An episode has not ended after {stage:,} steps.")
        seen = WrappedObservation(
            stage=stage,
            covariates=_covariates(env, observations),
            last_action=last,
            horizon=actor.horizon,
            arms=0 if isinstance(actor.actions, Doses) else actor.actions.count,
            allowed=env.allowed(infos),
            doses=actor.actions if isinstance(actor.actions, Doses) else None,
            compact_stage=env.simulator.stepper.compact_stage,
            last_reward=paid if actor.sees_rewards else None,
            limit=limit,
            cost_so_far=spent if limit else None,
            raw=torch.from_numpy(observations),
            kind=env.kind,
            wrappers=env.wrappers,
        )
        picked, propensity = actor.act(seen, running, memory, noise)
        last = actor.actions.admitted(picked, None, noise)
        picked, propensity = _stretched(picked, propensity, actor.actions, env.actions)
        best = env.patients.best() if with_best and env.patients else None
        observations, rewards, ended, cut, infos = lanes.step(env.as_actions(picked))
        reward, measures = torch.from_numpy(rewards), _measures(env, infos)
        if not np.isfinite(rewards[running.numpy()]).all():
            raise StagewiseError("The environment gave a NaN or infinite reward.")
        after, truncated = _covariates(env, observations), torch.from_numpy(cut)
        yield Taken(running, seen, picked, propensity, reward, measures, after, truncated, best)
        if not (running := running & ~torch.from_numpy(ended)).any():
            return
        paid, spent = reward.float(), spent + measures.get(limit.measure, 0) if limit else spent


def _covariates(env: Stepped, observations: np.ndarray) -> Tensor:
    rows = observations.reshape(len(observations), -1)[:, : env.covariates]
    return torch.from_numpy(rows.astype(np.float32))


def _measures(env: Stepped, infos: Infos) -> dict[str, Tensor]:
    found = {name: column(infos, name) for name in env.measures}
    return {k: torch.from_numpy(v.astype(np.float32)) for k, v in found.items() if v is not None}


def _stretched(
    picked: Tensor, density: Tensor | None, own: Actions, outer: Actions
) -> tuple[Tensor, Tensor | None]:
    if not (isinstance(own, Doses) and isinstance(outer, Doses)) or own.fits(outer):
        return picked, density
    density = None if density is None else density * own.volume / outer.volume
    return outer.from_unit(own.to_unit(picked)), density
