"""The interface between everything that makes decisions and everything that asks for them."""

import functools
import inspect
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from typing import Any, ClassVar, Protocol, Self

import torch
from torch import Tensor

from stagewise.core.actions import Arms
from stagewise.core.devices import in_float32
from stagewise.core.distributions import as_dose_choice, density_on, median
from stagewise.core.doses import Doses, needs_arms
from stagewise.core.errors import NotApplicableError, StagewiseError
from stagewise.core.guard import Guard
from stagewise.core.masks import as_given, is_distribution, pick
from stagewise.core.observation import Observation, one_hot
from stagewise.core.utilities.files import PathLike
from stagewise.core.utilities.options import Feedback


class Histories(Protocol):
    """Logged patients, as a policy needs them. A `Dataset` is one."""

    @property
    def covariates(self) -> Tensor: ...
    @property
    def actions(self) -> Tensor: ...
    @property
    def mask(self) -> Tensor: ...
    @property
    def arms(self) -> int: ...
    @property
    def allowed(self) -> Tensor | None: ...


class Policy(ABC):
    """A treatment regime that acts on a batch of patients, stage by stage.

    Implement `act`. Blocks of patients may run on several threads at once, so keep whatever is
    carried between stages in `memory`, not on `self`, and return probabilities rather than drawing
    random numbers: the caller samples from its own seeded stream.

    Attributes:
        horizon: the number of stages that the policy was made for. None fits any.
        covariates: the number of covariates that it was made for. None fits any.
        arms: the number of treatments that it was made for, or 0 for doses. None fits any.
        doses: the ranges of a dosing policy.
        privileged: whether it is shown the simulator's true state. Only reference policies are.
        sees_rewards: whether it is shown `Observation.last_reward`. A study allows that where there
            are stage rewards.
        q_gamma: the discount of its `q_values`.
        q_feedback: what they count. With `stage` it is the rewards still to come. With `total` it
            is the whole return, as if that were paid at the last stage.
    """

    horizon: int | None = None
    covariates: int | None = None
    arms: int | None = None
    doses: Doses | None = None
    privileged: bool = False
    sees_rewards: bool = False
    q_gamma: float = 1.0
    q_feedback: Feedback = "stage"
    _costly: bool = False  # it has trees, so a GPU gains by waiting to learn whom it can skip
    # It leaves its inputs alone and follows `to`, so it needs no guard. A subclass may not, so only
    # a class that says this in its own body is believed.
    _trusted: ClassVar[bool] = False

    @abstractmethod
    def act(self, observation: Observation, memory: Any) -> tuple[Any, Any]:
        """Treatment indices `[n]` or probabilities `[n, arms]`, and the next stage's `memory`.

        A pick that `observation.allowed` forbids is replaced by an allowed treatment at random.
        If `observation.doses` is set, return doses `[n, d]` or a `DoseDistribution` instead; a dose
        out of range is clipped.

        Args:
            observation: a batch of n patients at one stage.
            memory: what this method returned at the previous stage, or None at the first.
        """

    def scores(self, observation: Observation, memory: Any) -> tuple[Tensor, Any]:
        """A preference `[n, arms]` for each treatment, and the next stage's `memory`.

        By default the preferences are the probabilities of `act`.

        Args:
            observation: a batch of n patients at one stage.
            memory: what this method returned at the previous stage, or None at the first.
        """
        choice, memory = self.act(observation, memory)
        return as_probabilities(choice, observation), memory

    def q_values(
        self, observation: Observation, memory: Any = None, doses: Tensor | None = None
    ) -> Tensor:
        """`[n, arms]` what its critic expects of each treatment, in the rewards' own units.

        A forbidden treatment has -inf, and one of which the critic knows nothing NaN. In a dosing
        problem it is `[n]`. Your own method may leave out the arguments that it has no use for.

        Args:
            observation: a batch of n patients at one stage.
            memory: what `act` returned at the previous stage.
            doses: `[n, d]` the doses to value. By default they are the policy's own.

        Raises:
            NotApplicableError: if it has no Q-function.
        """
        raise NotApplicableError("This policy has no Q-function.")

    def to_module(self) -> torch.nn.Module:
        """A trainable copy, from flat observations to a score for each arm, or to doses.

        The policies of stagewise's agents give one if they are networks or linear rules. Its
        attribute `observation` is the kind that it takes, which is `history` if it has a memory.

        Raises:
            NotApplicableError: if it is neither.
        """
        raise NotApplicableError(f"A {type(self).__name__} is no network or linear rule of ours.")

    def to(self, device: torch.device) -> Self:
        """This policy, ready to act on `device`. The original stays where it is.

        A subclass that leaves this alone is given its observations where its own tensors are.

        Args:
            device: a torch device.
        """
        return self

    def save(self, path: PathLike) -> None:
        """Write the policy to one file. Those that stagewise's agents return can do so.

        Args:
            path: the file.
        """
        raise StagewiseError(f"A {type(self).__name__} cannot be saved: it is code, not data.")

    def check_fits(self, horizon: int, covariates: int, arms: int) -> None:
        """Refuse a problem of another shape than the policy was made for.

        Args:
            horizon: the problem's number of stages.
            covariates: its number of covariates.
            arms: its number of treatments, or 0 for doses.
        """
        if self.arms == 0 and arms:
            raise StagewiseError(f"The policy gives doses, but this problem has {arms} arms.")
        if self.arms and not arms:
            raise needs_arms("This policy")
        for name, size in {"horizon": horizon, "covariates": covariates, "arms": arms}.items():
            if getattr(self, name) not in (None, size):
                raise StagewiseError(
                    f"The policy was made for {name}={getattr(self, name)}, "
                    f"but this problem has {name}={size}."
                )

    def _stand_in_for(self, policy: "Policy") -> None:
        """Be for the same problem as `policy`, and be shown the same."""
        shown = ("privileged", "sees_rewards", "_costly")
        for name in ("horizon", "covariates", "arms", "doses", *shown):
            setattr(self, name, getattr(policy, name))

    def _check_problem(self, simulator: Any) -> None:
        """Refuse a simulator that the policy is known not to be for, although its shape may fit."""
        return

    def _check_replay(self) -> None:
        """Refuse to act on logged histories, if they lack what the policy needs."""
        return

    def probabilities(self, data: Histories) -> Tensor:
        """`[n, T, arms]`: each treatment's probability given the logged history; 0 in padding.

        Args:
            data: the log, with n patients and T stages.
        """
        if not data.arms:
            raise StagewiseError("Doses have no probabilities. Use likelihoods or recommend.")
        found = []
        for seen, choice in self._replay(data):
            probabilities = as_probabilities(choice, seen)
            if not (is_distribution(probabilities) | ~data.mask[:, seen.stage]).all():
                raise Arms(data.arms).invalid()
            found.append(as_given(probabilities.double().nan_to_num(0, 0, 0), seen.allowed))
        return torch.stack(found, dim=1) * data.mask[..., None]

    def likelihoods(self, data: Histories) -> Tensor:
        """`[n, T]`: the probability of each logged treatment, or the density of each logged dose.

        Padding has 1, as in `Dataset.propensities`, so their ratio is the importance ratio.

        Args:
            data: the log, with n patients and T stages.

        Raises:
            NotApplicableError: if the policy's doses have no density, being certain or clipped.
        """
        if data.arms:
            return pick(self.probabilities(data), data.actions).where(data.mask, 1)
        found = [
            density_on(seen.doses, choice, data.actions[:, seen.stage], data.mask[:, seen.stage])
            for seen, choice in self._replay(data)
            if seen.doses
        ]
        if (densities := torch.stack(found, dim=1).where(data.mask, 1)).isnan().any():
            raise NotApplicableError(
                "This policy's doses have no density, since they are certain or are clipped. "
                "Compare policy.recommend(data) with the logged doses by a kernel."
            )
        return densities

    def recommend(self, data: Histories) -> Tensor:
        """`[n, T]`: the likeliest treatment given the logged history; -1 in padding.

        For doses it is `[n, T, d]`: the dose or its median, within its range; NaN in padding.

        Args:
            data: the log, with n patients and T stages.
        """
        if (doses := getattr(data, "doses", None)) is None:
            return self.probabilities(data).argmax(dim=2).masked_fill(~data.mask, -1)
        chosen = torch.stack(
            [median(choice, seen.last_action) for seen, choice in self._replay(data)], 1
        )
        if not chosen[data.mask].isfinite().all():
            raise doses.invalid()
        return doses.clip(chosen).masked_fill(~data.mask[..., None], torch.nan)

    def _replay(self, data: Histories) -> Iterator[tuple[Observation, Any]]:
        """What the policy sees along the logged histories, and what it chooses."""
        self._check_replay()
        _, stages, covariates = data.covariates.shape
        self.check_fits(max(self.horizon or 0, stages), covariates, data.arms)
        check_doses(self, getattr(data, "doses", None))
        policy, memory = guarded(self), None
        for seen in logged_observations(self, data):
            with torch.no_grad(), in_float32():
                choice, memory = policy.act(seen, memory)
            yield seen, check_shape(choice, seen)


def logged_observations(policy: Policy | None, data: Histories) -> Iterator[Observation]:
    """What `policy`, or with None any policy, would have been shown at each stage of a log."""
    patients, stages, _ = data.covariates.shape
    # A log may stop part-way through treatment.
    horizon = getattr(policy, "horizon", None) or stages
    sees_rewards = policy is not None and policy.sees_rewards
    optional = ("allowed", "doses", "rewards", "costs")
    masks, doses, rewards, costs = (getattr(data, name, None) for name in optional)
    if sees_rewards and rewards is None:
        raise StagewiseError("The policy reads its last reward, but the log has no stage rewards.")
    last = (doses or Arms(data.arms)).none(patients, data.actions.device)
    paid = torch.zeros(patients, device=last.device) if sees_rewards else None
    spent = None if costs is None else torch.zeros(patients, device=last.device)
    for stage in range(stages):
        yield Observation(
            stage=stage,
            covariates=data.covariates[:, stage],
            last_action=last,
            horizon=horizon,
            arms=data.arms,
            allowed=None if masks is None else masks[:, stage],
            doses=doses,
            compact_stage=getattr(data, "compact_stage", False),
            last_reward=paid,
            limit=getattr(data, "limit", None),
            cost_so_far=spent,
        )
        last = data.actions[:, stage]
        if paid is not None and rewards is not None:
            paid = rewards[:, stage].float()
        if costs is not None:
            spent = spent + costs[:, stage].float()


def check_doses(policy: Policy, doses: Doses | None) -> None:
    """Refuse a policy that was made for other ranges."""
    if isinstance(policy.doses, Doses) and not policy.doses.fits(doses):
        raise StagewiseError(
            f"The policy was made for {policy.doses}, but this problem has {doses}."
        )


class Guarded(Policy):
    """Someone else's policy, which may edit its inputs or keep its state on another device."""

    _trusted = True

    def __init__(self, policy: Policy, device: torch.device | None = None) -> None:
        self._policy, self._guard = policy, Guard(policy, device)
        self._stand_in_for(policy)
        self.q_gamma, self.q_feedback = policy.q_gamma, policy.q_feedback

    def act(self, observation: Observation, memory: Any) -> tuple[Tensor, Any]:
        return self._guard.call(self._policy.act, observation, memory)

    def scores(self, observation: Observation, memory: Any) -> tuple[Tensor, Any]:
        if type(self._policy).scores is Policy.scores:
            return super().scores(observation, memory)
        return self._guard.call(self._policy.scores, observation, memory)

    def q_values(
        self, observation: Observation, memory: Any = None, doses: Tensor | None = None
    ) -> Tensor:
        def values(seen: Observation, memory: Any) -> tuple[Any, None]:
            given = None if doses is None else doses.to(seen.covariates.device, copy=True)
            return with_what_it_takes(self._policy.q_values, memory=memory, doses=given)(seen), None

        return self._guard.call(values, observation, memory)[0]

    def to(self, device: torch.device) -> Self:
        movable = type(self._policy).to is not Policy.to
        return type(self)(self._policy.to(device), device) if movable else self


def with_what_it_takes(method: Callable[..., Any], **offered: Any) -> Callable[..., Any]:
    """A researcher's method, given those of the `offered` keywords that it has."""
    takes = inspect.signature(method).parameters
    return functools.partial(method, **{name: offered[name] for name in offered if name in takes})


def guarded(policy: Policy) -> Policy:
    """`policy`, safe to show the simulator's or a dataset's own tensors. Ours need no guard."""
    return policy if vars(type(policy)).get("_trusted") else Guarded(policy)


def fitted_to(policy: Policy, simulator: Any, device: torch.device) -> Policy:
    """`policy`, checked against a simulator and ready for a rollout on `device`."""
    policy._check_problem(simulator)
    policy.check_fits(simulator.horizon, simulator.covariates, simulator.arms)
    check_doses(policy, simulator.doses)
    return guarded(policy).to(device)


def check_shape(choice: Any, observation: Observation) -> Any:
    """`choice`, if it holds one action or one distribution for each patient."""
    patients = len(observation)
    if observation.doses is not None:
        return as_dose_choice(choice, observation.doses, patients)
    if choice.shape not in ((patients,), (patients, observation.arms)):
        raise StagewiseError(
            f"A policy must return actions of shape [{patients}] or probabilities of shape "
            f"[{patients}, {observation.arms}], not {list(choice.shape)}."
        )
    return choice


def as_probabilities(choice: Tensor, observation: Observation) -> Tensor:
    """What `Policy.act` returned, as `[n, arms]` probabilities."""
    if check_shape(choice, observation).ndim == 1:
        return one_hot(choice, observation.arms)
    return choice if choice.is_floating_point() else choice.float()
