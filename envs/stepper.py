"""How a problem's patients get from one stage to the next. Everything that steps them uses this."""

import copy
import functools
from typing import Any, NamedTuple, cast

import torch
from torch import Tensor

from stagewise.core.actions import Actions, Arms
from stagewise.core.devices import CPU, in_float32
from stagewise.core.doses import Doses
from stagewise.core.errors import DynamicsError, StagewiseError
from stagewise.core.observation import COMPACT_FROM, FlatLayout, Observation, ObservationKind
from stagewise.core.seeding import Noise
from stagewise.core.sizes import check_sizes
from stagewise.core.utilities.options import Count, check
from stagewise.envs.contract.guard import HOOKS, GuardedDynamics
from stagewise.envs.contract.shapes import (
    checked_outcome,
    expect_names,
    expect_patients,
    expect_shape,
)
from stagewise.envs.discretized import Discretized, unwrapped
from stagewise.envs.dynamics import Dynamics, innermost, overrides
from stagewise.envs.records import State, StateTensors, Step, TrueState
from stagewise.envs.references import uniform


class Outline(NamedTuple):
    """What the steps of a trial episode held."""

    measures: list[str]
    has_masks: bool
    ends_early: bool


class Stepper:
    """Some dynamics, with what they declared when it was made. Make a new one if they change.

    Args:
        our_class: the class that the dynamics have if they are our own code.
        time_limit: the stage after which every episode is cut short. Q* knows nothing of it.

    Attributes:
        is_trusted: whether the dynamics are our own, and so keep the contract of `Dynamics`.
        hooks: what to call the dynamics' methods on. Unless they are trusted, it is a guard.
        may_mask: whether the dynamics say which treatments are allowed, at any stage.
        shown: `[p]` the columns of the true covariates that agents see.
        shows_all: whether agents see exactly the true covariates.
    """

    def __init__(
        self,
        dynamics: Dynamics,
        our_class: type,
        device: torch.device = CPU,
        time_limit: int | None = None,
    ) -> None:
        if isinstance(dynamics, Discretized):
            dynamics.refresh()
        self.dynamics, self.our_class = dynamics, our_class
        self.time_limit = time_limit
        inner = innermost(dynamics)
        self.is_trusted = type(inner) is our_class and not HOOKS & vars(inner).keys()
        self.hooks = dynamics if self.is_trusted else cast(Dynamics, GuardedDynamics(dynamics))
        self.horizon: int = check("horizon", getattr(dynamics, "horizon", None), Count)
        self.doses = dynamics.doses if isinstance(dynamics.doses, Doses) else None
        self.arms: int = 0 if self.doses else check("arms", dynamics.arms, Count)
        self.actions: Actions = self.doses or Arms(self.arms)
        self.declaration = dynamics.declaration
        self.may_mask = overrides(dynamics, "allowed_treatments")
        is_dosed = bool(self.doses) or isinstance(dynamics, Discretized)
        self.compact_stage = is_dosed and self.horizon >= COMPACT_FROM
        width: int = check("covariates", getattr(dynamics, "covariates", None), Count)
        check_sizes(horizon=self.horizon, covariates=width, arms=self.arms)
        shown = [column for column in range(width) if column not in dynamics.unobserved_columns]
        if not shown or len(shown) + len(dynamics.unobserved_columns) != width:
            raise StagewiseError(
                f"unobserved_columns must be some, not all, of the columns 0 to {width - 1}."
            )
        self.covariates, self._width = len(shown), width
        self.shown = torch.tensor(shown, device=device)
        self.device = self.shown.device  # with a GPU's number, so that all threads mean one card
        self.shows_all = len(shown) == width and not self.declaration.observation_noise
        names = dynamics.covariate_names or [f"x{column + 1}" for column in range(width)]
        names = expect_names("covariate_names", names, width)
        self.covariate_names = tuple(names[column] for column in shown)

    def to(self, device: torch.device) -> "Stepper":
        """That of a copy of the dynamics on `device`."""
        return Stepper(self.dynamics.to(device), self.our_class, device, self.time_limit)

    def behind(self, guard: GuardedDynamics) -> "Stepper":
        """The same, whose methods are called through another guard."""
        clone = copy.copy(self)
        clone.hooks = cast(Dynamics, guard)
        return clone

    @property
    def is_fully_observed(self) -> bool:
        """Whether observations hold the whole true state."""
        hidden = overrides(unwrapped(self.dynamics), "initial_hidden")
        return self.shows_all and (self.declaration.reveals_hidden or not hidden)

    def layout(self, kind: ObservationKind) -> FlatLayout:
        """That of the flat observations."""
        sizes = (self.covariates, self.horizon, self.actions.count)
        return FlatLayout.of(kind, *sizes, self.compact_stage)

    @functools.cached_property
    @in_float32()
    def outline(self) -> Outline:
        """From one patient under random treatment. Our own problems are alike at each stage."""
        stepper, noise, measures = self.to(CPU), Noise(0), dict[str, None]()
        state, has_masks, ends_early = stepper.reset(1, noise), False, bool(self.time_limit)
        for _ in range(1 if self.is_trusted else self.horizon):
            has_masks |= state.truth.allowed is not None
            step = stepper.step(state, self.actions.draw(uniform(state.truth), noise, 1)[0], noise)
            ends_early |= step.left is not None
            state, measures = step.state, measures | dict.fromkeys(step.outcome.measures)
        return Outline(list(measures), has_masks, ends_early)

    def reset(self, patients: int, noise: Noise) -> State:
        """New patients at the first stage."""
        hidden = self.hooks.initial_hidden(patients, noise)
        covariates = self.hooks.initial(patients, noise) if hidden is None else None
        nothing = self.actions.none(patients, noise.device)
        return self._observe(0, covariates, hidden, nothing, noise)

    def best(self, truth: Observation) -> Tensor:
        """What the problem's own rule gives."""
        best = self.actions.shaped(self.hooks.rule(truth), len(truth), "the rule's output")
        return self.doses.clip(best) if self.doses else best.long()

    def step(self, state: State, action: Tensor, noise: Noise, with_best: bool = False) -> Step:
        """Treat every patient once. Without `with_best`, the result's `best` may be meaningless."""
        truth, stage, patients = state.truth, state.truth.stage + 1, len(state.truth)
        if stage > self.horizon:
            raise StagewiseError(f"All {self.horizon} stages have ended: call reset first.")
        action = self.actions.admitted(self.actions.shaped(action, patients), truth.allowed, noise)
        best = self.best(truth) if with_best or self.declaration.uses_best else action
        outcome = self.hooks.advance(truth, action, best, noise)
        if not self.is_trusted:
            outcome = checked_outcome(outcome, patients)
        reward, left = outcome.reward.float(), outcome.ended
        if stage == self.horizon:  # nothing follows, so the covariates stay as they were
            state, left = self.state(stage, state.tensors._replace(last_action=action)), None
        else:
            hidden = outcome.hidden if isinstance(truth, TrueState) else None
            if hidden is None and isinstance(truth, TrueState):
                raise DynamicsError(
                    "A problem with a hidden state must return Outcome(hidden=...)."
                )
            state = self._observe(stage, outcome.covariates, hidden, action, noise)
            if dropout := self.declaration.dropout:
                leaves = noise.uniform(patients) < dropout
                left = leaves if left is None else left | leaves
        truncated = None
        if stage == self.time_limit:
            everyone = torch.ones_like(reward, dtype=torch.bool)
            truncated, left = everyone if left is None else ~left, everyone
        return Step(state, reward, best, left, outcome, truncated)

    def state(self, stage: int, tensors: StateTensors) -> State:
        """The patients at a stage, from their tensors alone."""
        covariates, hidden, last, allowed, seen = tensors
        problem = (self.horizon, self.arms, allowed, self.doses, self.compact_stage)
        observation = Observation(stage, seen, last, *problem)
        if hidden is not None:
            truth = TrueState(stage, covariates, last, *problem, hidden, covariates)
            return State(truth, observation)
        if covariates is seen:
            return State(observation, observation)
        return State(Observation(stage, covariates, last, *problem), observation)

    def masked(self, stage: int, tensors: StateTensors) -> StateTensors:
        """With the treatments that are allowed at this stage. They had no mask before."""
        if not self.may_mask:
            return tensors
        if (allowed := self.hooks.allowed_treatments(self.state(stage, tensors).truth)) is None:
            return tensors
        if self.doses:
            raise StagewiseError("A dosing problem cannot define allowed_treatments.")
        allowed = expect_shape("allowed treatments", allowed, len(tensors.seen), self.arms)
        return tensors._replace(allowed=allowed.bool())

    def _observe(
        self, stage: int, covariates: Any, hidden: Any, last: Tensor, noise: Noise
    ) -> State:
        patients = last.shape[0]
        if hidden is not None and not self.is_trusted:
            expect_patients(hidden, patients)
        if hidden is not None and covariates is None:
            covariates = self.hooks.observe(hidden, stage, noise)
        seen = covariates = expect_shape("covariates", covariates, patients, self._width).float()
        if not self.shows_all:
            seen = covariates.index_select(1, self.shown)
            if spread := self.declaration.observation_noise:
                seen = seen + spread * noise.normal(*seen.shape)
        tensors = StateTensors(covariates, hidden, last_action=last, allowed=None, seen=seen)
        return self.state(stage, self.masked(stage, tensors))

    @property
    def shape(self) -> dict[str, Any]:
        """What a policy must fit, by name."""
        actions = self.doses or f"{self.arms} arms"
        return {"horizon": self.horizon, "covariates": self.covariates, "action space": actions}

    def difference(self, other: "Stepper") -> str:
        """Why a model of this problem is not one of `other`; empty if noise at most differs."""
        mine, theirs = self._identity(), other._identity()
        changed = (key for key in mine if mine[key] != theirs.get(key))
        return next((f"its {k} was {mine[k]}, and here it is {theirs.get(k)}" for k in changed), "")

    def _identity(self) -> dict[str, Any]:
        name = type(innermost(self.dynamics)).__name__
        named = {"dynamics": name, "covariate names": self.covariate_names}
        return self.shape | named | dict(self.declaration.instance)


def nothing_allowed(stage: int) -> StagewiseError:
    """The error for dynamics that leave a patient without any treatment. `stage` counts from 0."""
    return StagewiseError(f"A patient at stage {stage + 1} has no allowed treatment.")
