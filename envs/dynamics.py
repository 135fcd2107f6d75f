"""The interface of a problem's ground truth."""

import copy
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor

from stagewise.core.errors import StagewiseError
from stagewise.core.masks import only_allowed
from stagewise.core.observation import Observation
from stagewise.core.policy import Policy
from stagewise.core.seeding import Noise
from stagewise.core.utilities.nested import map_tensors
from stagewise.envs.records import Outcome, TrueState


class Declaration(NamedTuple):
    """What a problem may also say of itself, as `Dynamics.declaration`. Few need any of it.

    Attributes:
        observation_noise: the standard deviation of a normal error on each observed covariate.
        dropout: each patient's chance of leaving after each stage, which terminates the episode.
        stationary: every stage follows one law, and each draw of noise has the patients on its
            first axis. Patients at different stages can then step together, and those who have
            ended can be left out.
        uses_best: whether `advance` reads `best`. If not, the rule need not be computed for it.
        reveals_hidden: the covariates tell the whole hidden state, which is kept only for speed.
        instance: what tells this problem from others of its class, such as its instance seed. A
            model that was trained on another instance is refused.
        random_gap: the optimal value less the random policy's, if it is known exactly. With
            `random_advantages`, it gives scores a control variate.
    """

    observation_noise: float = 0.0
    dropout: float = 0.0
    stationary: bool = False
    uses_best: bool = True
    reveals_hidden: bool = False
    instance: Mapping[str, Any] = {}
    random_gap: float | None = None


class Dynamics:
    """A rule, a transition and a reward, each a batched function of explicit state and noise.

    Subclass it and pass an instance to `Simulator` to get environments, logging and evaluation for
    your own problem. Define `rule` or `q_star`, and either `reward` and `transition` or `advance`.
    For a partly observed problem, also define `initial_hidden` and `observe`.

    Take all randomness from `noise`, draw the same amount whatever the actions, do not change
    `state` in place, and keep nothing about patients on `self`. `check_dynamics` tests all of that.
    Tensors kept as attributes follow the simulator's device.

    Attributes:
        horizon: the most stages in an episode.
        covariates: the number of covariates, p.
        arms: the number of treatments.
        doses: a `Doses`, in place of arms. Actions and `rule` are then `[n, d]` numbers.
        exact: True promises that no policy beats `rule`.
        stage_weights: each stage's true importance, if that has a meaning.
        covariate_names: a name for each covariate.
        treatment_names: a name for each treatment.
        unobserved_columns: the covariates that only the oracle sees.
        covariate_moments: `[2, p]` a typical centre and spread, for the behaviour `confounded`.
            None means 0 and 1.
        declaration: whatever else the problem says of itself.
    """

    horizon: int
    covariates: int
    arms: int = 2
    doses: Any = None
    exact: bool = False
    stage_weights: Tensor | None = None
    covariate_names: Sequence[str] | None = None
    treatment_names: Sequence[str] | None = None
    unobserved_columns: Sequence[int] = ()
    covariate_moments: Tensor | None = None

    declaration: Declaration = Declaration()

    def initial(self, patients: int, noise: Noise) -> Tensor:
        """Baseline covariates `[n, p]`. Standard normal unless overridden.

        Args:
            patients: the number of patients, n.
            noise: the source of all randomness.
        """
        return noise.normal(patients, self.covariates)

    def initial_hidden(self, patients: int, noise: Noise) -> Any:
        """The first hidden state, which takes the place of `initial`; None if there is none.

        It is a tensor of any shape and type with the patients on its first axis, or dictionaries,
        tuples and dataclasses of such tensors. The other methods find it in `state.hidden`.

        Args:
            patients: the number of patients, n.
            noise: the source of all randomness.
        """
        return None

    def observe(self, hidden: Any, stage: int, noise: Noise) -> Tensor:
        """The covariates `[n, p]` that a hidden state gives rise to.

        Args:
            hidden: the hidden state of n patients.
            stage: the stage's number, from 0.
            noise: the source of all randomness.
        """
        raise StagewiseError(
            f"{type(self).__name__} has a hidden state, so it must define observe."
        )

    def allowed_treatments(self, state: Observation) -> Tensor | None:
        """`[n, arms]` booleans, or None for all. They become `state.allowed`.

        Args:
            state: the true state of n patients at one stage.
        """
        return None

    def rule(self, state: Observation) -> Tensor:
        """The oracle's treatment indices `[n]`. By default, the best allowed one under `q_star`.

        Args:
            state: the true state of n patients at one stage.
        """
        return only_allowed(self.q_star(state), state.allowed).argmax(dim=1)

    def reward(self, state: Observation, action: Tensor, best: Tensor, noise: Noise) -> Tensor:
        """This stage's rewards `[n]`.

        Args:
            state: the true state of n patients at one stage.
            action: `[n]` treatment indices, or `[n, d]` doses.
            best: `[n]` what `rule` returned for `state`.
            noise: the source of all randomness.
        """
        raise StagewiseError(f"{type(self).__name__} must define reward, or advance.")

    def transition(self, state: Observation, action: Tensor, noise: Noise) -> Any:
        """The next stage's covariates `[n, p]`, or its hidden state if the problem has one.

        Args:
            state: the true state of n patients at one stage.
            action: `[n]` treatment indices, or `[n, d]` doses.
            noise: the source of all randomness.
        """
        raise StagewiseError(f"{type(self).__name__} must define transition, or advance.")

    def advance(self, state: Observation, action: Tensor, best: Tensor, noise: Noise) -> Outcome:
        """One whole stage, as an `Outcome`.

        Override it for endings, measures or censoring, or if rewards depend on the next state.

        Args:
            state: the true state of n patients at one stage.
            action: `[n]` treatment indices, or `[n, d]` doses.
            best: `[n]` what `rule` returned for `state`.
            noise: the source of all randomness.
        """
        reward = self.reward(state, action, best, noise)
        if state.stage + 1 == self.horizon:
            return Outcome(reward, state.covariates)
        after = self.transition(state, action, noise)
        return (
            Outcome(reward, hidden=after)
            if isinstance(state, TrueState)
            else Outcome(reward, after)
        )

    def q_star(self, state: Observation) -> Tensor:
        """`[n, arms]`: expected reward from here on, of each treatment followed by optimal ones.

        Args:
            state: the true state of n patients at one stage.
        """
        raise StagewiseError(
            f"This problem has no exact Q*: {type(self).__name__} does not define q_star."
        )

    def dose_value(self, state: Observation, dose: Tensor) -> Tensor:
        """`[n]` Q* of `[n, d]` doses, in place of `q_star`. `rule` must maximise it.

        Args:
            state: the true state of n patients at one stage.
            dose: `[n, d]` doses.
        """
        raise StagewiseError(
            f"This problem has no exact Q*: {type(self).__name__} does not define dose_value."
        )

    def lookahead(self, state: Observation) -> Tensor:
        """A reference rule that also counts the treatment's effect on later covariates.

        Args:
            state: the true state of n patients at one stage.
        """
        return self.rule(state)

    def source_behavior(self, state: Observation) -> Any:
        """How its authors logged it: `[n, arms]` probabilities or a `DoseDistribution`.

        Args:
            state: the true state of n patients at one stage.
        """
        raise StagewiseError(
            f"{type(self).__name__} does not define source_behavior. Choose another behavior."
        )

    def reference_policies(self) -> Mapping[str, Policy]:
        """Further policies to compare agents with, by name. Studies and `collect` take the names.

        Each sees what agents see, unless it is `privileged`.
        """
        return {}

    def exact_regrets(self, state: Observation) -> Tensor:
        """`[n, arms]` V* less Q*: exactly 0 for any treatment that ties with the best.

        Args:
            state: the true state of n patients at one stage.
        """
        return regrets(self.q_star(state), state.allowed)

    def random_advantages(self, state: Observation) -> Tensor | None:
        """`[n, arms]` Q less V of the random policy, if `declaration.random_gap` is known.

        Args:
            state: the true state of n patients at one stage.
        """
        return None

    def to(self, device: torch.device) -> Self:
        """A copy whose tensors are on `device`.

        Args:
            device: a torch device.
        """
        clone = copy.copy(self)
        vars(clone).update(map_tensors(lambda part: part.to(device), vars(self), Tensor | Dynamics))
        return clone


class Derived(Dynamics):
    """Dynamics that our own code makes of `inner` ones. They are trusted as far as those are."""

    inner: Dynamics


def innermost(dynamics: Dynamics) -> Dynamics:
    """Those that all the others were derived from."""
    return innermost(dynamics.inner) if isinstance(dynamics, Derived) else dynamics


def overrides(dynamics: Dynamics, hook: str, base: type[Dynamics] = Dynamics) -> bool:
    """Whether `dynamics` has a method of its own in place of that of `base`."""
    return getattr(getattr(dynamics, hook), "__func__", None) is not getattr(base, hook)


def regrets(values: Tensor, allowed: Tensor | None) -> Tensor:
    """`[..., arms]` shortfalls from the best allowed value. Rounding error counts as 0."""
    best = only_allowed(values, allowed).amax(dim=-1, keepdim=True)
    shortfall = best - values
    counts = shortfall > 4 * torch.finfo(torch.float32).eps * best.abs()
    return shortfall.where(counts if allowed is None else counts & allowed, 0)
