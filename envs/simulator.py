"""One problem instance, stepped for a batch of patients."""

import copy
import dataclasses
from typing import Any, NamedTuple

import torch
from torch import Tensor

from stagewise.core.errors import StagewiseError
from stagewise.core.observation import Observation
from stagewise.core.options import Count, Index, check
from stagewise.core.policy import Policy
from stagewise.core.seeding import Noise
from stagewise.envs.delayed import DelayedDynamics
from stagewise.envs.dynamics import Dynamics
from stagewise.envs.paper import PaperDynamics
from stagewise.envs.references import ReferencePolicy
from stagewise.envs.scenario import Scenario
from stagewise.envs.smart import SmartDynamics


class State(NamedTuple):
    """A batch of patients as they are, and as a policy sees them."""

    truth: Observation
    observation: Observation


class Step(NamedTuple):
    """What one decision led to."""

    state: State
    reward: Tensor  # [n]
    best: Tensor  # [n] what the oracle would have done
    left: Tensor | None  # [n] who drops out now; None if nobody can


class Simulator:
    """A problem with known ground truth. It holds no episode state.

    Args:
        scenario: a `Scenario`, a preset's name, or your own `Dynamics`.
        seed: draws the instance (rules, base terms, stage weights), not its patients.
    """

    def __init__(self, scenario: Scenario | Dynamics | str = "paper-tables", seed: int = 0) -> None:
        self.seed: int = check("seed", seed, Index)
        self.scenario: Scenario | None = None
        if not isinstance(scenario, Dynamics):
            self.scenario = (
                scenario if isinstance(scenario, Scenario) else Scenario.preset(scenario)
            )
            scenario = _draw_dynamics(self.scenario, self.seed)
        self.dynamics = scenario
        self._difficulty = self.scenario or Scenario()
        self.horizon: int = check("horizon", getattr(scenario, "horizon", None), Count)
        self.arms: int = check("arms", scenario.arms, Count)
        covariates: int = check("covariates", getattr(scenario, "covariates", None), Count)
        self.covariates = covariates - self._difficulty.hidden_covariates  # the observed ones

    @property
    def stage_weights(self) -> Tensor | None:
        """The true weight of each stage, if the problem has them."""
        return self.dynamics.stage_weights

    @property
    def oracle(self) -> Policy:
        """The policy that results are scored against. It sees hidden covariates too."""
        return ReferencePolicy(self, lookahead=False)

    @property
    def oracle_kind(self) -> str:
        """`exact` if no policy can beat the oracle, otherwise `reference`."""
        return "exact" if self.dynamics.exact else "reference"

    @property
    def lookahead(self) -> Policy:
        """The reference that also counts how a treatment changes later base rewards."""
        return ReferencePolicy(self, lookahead=True)

    @property
    def fully_observed(self) -> bool:
        """Whether observations hold the true covariates."""
        return not (self._difficulty.hidden_covariates or self._difficulty.observation_noise)

    def q_star(self, truth: Observation) -> Tensor:
        """`[n, arms]` exact optimal action values, for a `State.truth`."""
        return self.dynamics.q_star(truth)

    def v_star(self, truth: Observation) -> Tensor:
        """`[n]` exact optimal values."""
        return self.q_star(truth).amax(dim=1)

    def regret(self, truth: Observation, action: Tensor) -> Tensor:
        """`[n]` exact regret of each decision: V* minus the chosen treatment's Q*."""
        values = self.q_star(truth)
        return values.amax(dim=1) - values.gather(1, action[:, None])[:, 0]

    def to(self, device: torch.device) -> "Simulator":
        """The same instance on `device`."""
        clone = copy.copy(self)
        clone.dynamics = self.dynamics.to(device)
        return clone

    def describe(self) -> dict[str, Any]:
        """What rebuilds this instance, as JSON values. Empty for a researcher's own dynamics."""
        if self.scenario is None:
            return {}
        return {"scenario": dataclasses.asdict(self.scenario), "instance_seed": self.seed}

    def reset(self, patients: int, noise: Noise) -> State:
        """New patients at the first stage."""
        nothing = torch.full((patients,), -1, device=noise.device)
        return self._observe(0, self.dynamics.initial(patients, noise), nothing, noise)

    def step(self, state: State, action: Tensor, noise: Noise) -> Step:
        """Treat every patient once. The draws from `noise` do not depend on `action`."""
        truth, stage = state.truth, state.truth.stage + 1
        if stage > self.horizon:
            raise StagewiseError(f"All {self.horizon} stages have ended: call reset first.")
        _expect_shape("actions", action, len(truth))
        best = _expect_shape("the rule's output", self.dynamics.rule(truth), len(truth)).long()
        reward = self.dynamics.reward(truth, action, best, noise)
        reward = _expect_shape("rewards", reward, len(truth)).float()
        if stage == self.horizon:  # nothing follows, so the covariates stay as they were
            ended = (dataclasses.replace(view, stage=stage, last_action=action) for view in state)
            return Step(State(*ended), reward, best, None)
        state = self._observe(stage, self.dynamics.transition(truth, action, noise), action, noise)
        dropout = self._difficulty.dropout
        return Step(state, reward, best, noise.uniform(len(truth)) < dropout if dropout else None)

    def _observe(self, stage: int, covariates: Tensor, last: Tensor, noise: Noise) -> State:
        covariates = _expect_shape("covariates", covariates, len(last), self.dynamics.covariates)
        truth = Observation(stage, covariates.float(), last, self.horizon, self.arms)
        if self.fully_observed:
            return State(truth, truth)
        seen = truth.covariates[:, : self.covariates]
        if spread := self._difficulty.observation_noise:
            seen = seen + spread * noise.normal(*seen.shape)
        return State(truth, dataclasses.replace(truth, covariates=seen))


def _draw_dynamics(scenario: Scenario, seed: int) -> Dynamics:
    if scenario.family == "smart":
        return SmartDynamics(scenario)
    return (DelayedDynamics if scenario.family == "delayed" else PaperDynamics)(scenario, seed)


def _expect_shape(what: str, value: Tensor, *shape: int) -> Tensor:
    if not isinstance(value, Tensor) or value.shape != shape:
        found = list(value.shape) if isinstance(value, Tensor) else type(value).__name__
        raise StagewiseError(f"Expected {what} as a tensor of shape {list(shape)}, not {found}.")
    return value
