"""One problem instance, stepped for a batch of patients."""

import copy
import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from stagewise.core.errors import StagewiseError
from stagewise.core.limits import check_limits
from stagewise.core.masks import only_allowed, pick, sample, uniform_over
from stagewise.core.observation import Observation
from stagewise.core.options import Count, Index, check
from stagewise.core.policy import Policy
from stagewise.core.seeding import Noise
from stagewise.envs.dynamics import Dynamics
from stagewise.envs.references import ReferencePolicy
from stagewise.envs.scenario import Scenario


class State(NamedTuple):
    """A batch of patients as they are, and as a policy sees them."""

    truth: Observation
    observation: Observation


class Step(NamedTuple):
    """What one decision led to."""

    state: State  # its `last_action` is the treatment that was really given
    reward: Tensor  # [n]
    best: Tensor  # [n] what the oracle would have done
    left: Tensor | None  # [n] whose episode ends early, now; None if nobody's can


class Simulator:
    """A problem with known ground truth. It holds no episode state.

    Args:
        scenario: a `Scenario`, a preset's name, your own `Dynamics`, or its `package.module:Class`.
        seed: draws the instance (rules, base terms, stage weights), not its patients.
    """

    def __init__(self, scenario: Scenario | Dynamics | str = "paper-tables", seed: int = 0) -> None:
        self.seed: int = check("seed", seed, Index)
        self.scenario: Scenario | None = None
        if not isinstance(scenario, Dynamics):
            self.scenario = (
                scenario if isinstance(scenario, Scenario) else Scenario.preset(scenario)
            )
            scenario = self.scenario._build(self.seed)
        self.dynamics = dynamics = scenario
        self.horizon: int = check("horizon", getattr(dynamics, "horizon", None), Count)
        self.arms: int = check("arms", dynamics.arms, Count)
        width: int = check("covariates", getattr(dynamics, "covariates", None), Count)
        check_limits(horizon=self.horizon, covariates=width, arms=self.arms)
        shown = [column for column in range(width) if column not in dynamics.unobserved_columns]
        if not shown or len(shown) + len(dynamics.unobserved_columns) != width:
            raise StagewiseError(
                f"unobserved_columns must be some, not all, of the columns 0 to {width - 1}."
            )
        self.covariates = len(shown)  # the observed ones
        self._shown = torch.tensor(shown)
        names = dynamics.covariate_names or [f"x{column + 1}" for column in range(width)]
        names = _expect_names("covariate_names", names, width)
        self.covariate_names = tuple(names[column] for column in shown)
        labels = dynamics.treatment_names or range(self.arms)
        self.labels = _expect_names("treatment_names", labels, self.arms)

    @property
    def stage_weights(self) -> Tensor | None:
        """The true weight of each stage, if the problem has them."""
        return self.dynamics.stage_weights

    @property
    def oracle(self) -> Policy:
        """The policy that results are scored against. It sees hidden covariates too."""
        return ReferencePolicy(self.dynamics, "rule")

    @property
    def oracle_kind(self) -> str:
        """`exact`; `upper bound` if it is optimal but sees more than agents do; or `reference`."""
        if not self.dynamics.exact:
            return "reference"
        return "exact" if self.fully_observed else "upper bound"

    @property
    def lookahead(self) -> Policy:
        """The reference that also counts how a treatment changes later base rewards."""
        return ReferencePolicy(self.dynamics, "lookahead")

    @property
    def fully_observed(self) -> bool:
        """Whether observations hold the true covariates."""
        return not (self.dynamics.unobserved_columns or self.dynamics._observation_noise)

    @property
    def has_q_star(self) -> bool:
        """Whether `q_star`, `v_star` and `regret` are known."""
        return self.dynamics.exact and type(self.dynamics).q_star is not Dynamics.q_star

    def q_star(self, truth: Observation) -> Tensor:
        """`[n, arms]` exact optimal action values of a `State.truth`; -inf where forbidden."""
        return only_allowed(self.dynamics.q_star(truth), truth.allowed)

    def v_star(self, truth: Observation) -> Tensor:
        """`[n]` exact optimal values."""
        return self.q_star(truth).amax(dim=1)

    def regret(self, truth: Observation, action: Tensor) -> Tensor:
        """`[n]` exact regret of each decision: V* minus the chosen treatment's Q*.

        That of a forbidden pick is the mean over the allowed treatments, one of which replaces it.
        """
        values = self.q_star(truth)
        shortfalls = values.amax(dim=1, keepdim=True) - values
        if truth.allowed is not None:
            mean = (shortfalls.where(truth.allowed, 0) * uniform_over(truth.allowed)).sum(1, True)
            shortfalls = shortfalls.where(truth.allowed, mean)
        return pick(shortfalls, action)

    def to(self, device: torch.device) -> "Simulator":
        """The same instance on `device`."""
        clone = copy.copy(self)
        clone.dynamics, clone._shown = self.dynamics.to(device), self._shown.to(device)
        return clone

    def describe(self) -> dict[str, Any]:
        """What rebuilds this instance, as JSON values. Empty if it was given as an object."""
        if self.scenario is None:
            return {}
        fields = dataclasses.asdict(self.scenario)
        if not fields["options"]:
            del fields["options"]
        return {"scenario": fields, "instance_seed": self.seed}

    def reset(self, patients: int, noise: Noise) -> State:
        """New patients at the first stage."""
        nothing = torch.full((patients,), -1, device=noise.device)
        return self._observe(0, self.dynamics.initial(patients, noise), nothing, noise)

    def step(self, state: State, action: Tensor, noise: Noise) -> Step:
        """Treat every patient once. The draws from `noise` do not depend on `action`.

        A treatment that is not allowed is replaced by an allowed one, picked at random.
        """
        return self._step(state, action, noise, with_best=True)

    def _step(self, state: State, action: Tensor, noise: Noise, with_best: bool) -> Step:
        """Without `with_best`, the result's `best` is meaningless."""
        truth, stage, dynamics = state.truth, state.truth.stage + 1, self.dynamics
        patients = truth.covariates.shape[0]
        if stage > self.horizon:
            raise StagewiseError(f"All {self.horizon} stages have ended: call reset first.")
        _expect_shape("actions", action, patients)
        if truth.allowed is not None:
            substitute = sample(truth.allowed, noise.uniform(patients))
            action = action.where(pick(truth.allowed, action), substitute)
        best = action
        if with_best:
            best = _expect_shape("the rule's output", dynamics.rule(truth), patients).long()
        reward, covariates, left = dynamics.advance(truth, action, best, noise)
        reward = _expect_shape("rewards", reward, patients).float()
        if stage == self.horizon:  # nothing follows, so the covariates stay as they were
            sizes = (self.horizon, self.arms)
            ended = (Observation(stage, v.covariates, action, *sizes, v.allowed) for v in state)
            return Step(State(*ended), reward, best, None)
        if left is not None:
            left = _expect_shape("ended", left, patients).bool()
        state = self._observe(stage, covariates, action, noise)
        if dynamics._dropout:
            left = noise.uniform(patients) < dynamics._dropout
        return Step(state, reward, best, left)

    def _observe(self, stage: int, covariates: Tensor, last: Tensor, noise: Noise) -> State:
        patients, dynamics = last.shape[0], self.dynamics
        covariates = _expect_shape("covariates", covariates, patients, dynamics.covariates).float()
        truth = Observation(stage, covariates, last, self.horizon, self.arms)
        if (allowed := dynamics.allowed_treatments(truth)) is not None:
            allowed = _expect_shape("allowed treatments", allowed, patients, self.arms).bool()
            truth = Observation(stage, covariates, last, self.horizon, self.arms, allowed)
        if self.fully_observed:
            return State(truth, truth)
        seen = covariates.index_select(1, self._shown)
        if spread := dynamics._observation_noise:
            seen = seen + spread * noise.normal(*seen.shape)
        return State(truth, dataclasses.replace(truth, covariates=seen))

    def _shape(self) -> dict[str, Any]:
        return {"horizon": self.horizon, "covariates": self.covariates, "arms": self.arms}

    def _difference(self, other: "Simulator") -> str:
        """Why a model of this problem is not one of `other`; empty if noise at most differs."""
        mine, theirs = (
            one._shape()
            | {"dynamics": type(one.dynamics).__name__, "covariate names": one.covariate_names}
            | (one.dynamics._instance or {})
            for one in (self, other)
        )
        changed = (key for key in mine if mine[key] != theirs.get(key))
        return next((f"its {k} was {mine[k]}, and here it is {theirs.get(k)}" for k in changed), "")

    def _select(self, state: State, rows: Tensor) -> State:
        """Some of the patients."""
        truth = dataclasses.replace(
            state.truth,
            covariates=self.dynamics._unpack(self.dynamics._pack(state.truth.covariates)[rows]),
            last_action=state.truth.last_action[rows],
            allowed=None if state.truth.allowed is None else state.truth.allowed[rows],
        )
        if state.observation is state.truth:
            return State(truth, truth)
        seen = state.observation.covariates[rows]
        return State(truth, dataclasses.replace(truth, covariates=seen))


def as_simulator(problem: Any) -> Simulator:
    """A simulator, or the one inside a stagewise environment, however that is wrapped."""
    inner = getattr(problem, "unwrapped", problem)
    if copies := getattr(inner, "envs", None):  # a vector of single environments
        inner = copies[0].unwrapped
    if isinstance(found := getattr(inner, "simulator", inner), Simulator):
        return found
    raise StagewiseError(
        f"Expected a Simulator or a stagewise environment, not {type(problem).__name__}. "
        "Simulator(...) takes a preset's name, a Scenario or a Dynamics."
    )


def nothing_allowed(stage: int) -> StagewiseError:
    """The error for dynamics that leave a patient without any treatment. `stage` counts from 0."""
    return StagewiseError(f"A patient at stage {stage + 1} has no allowed treatment.")


def _expect_shape(what: str, value: Tensor, *shape: int) -> Tensor:
    if not isinstance(value, Tensor) or value.shape != shape:
        found = list(value.shape) if isinstance(value, Tensor) else type(value).__name__
        raise StagewiseError(f"Expected {what} as a tensor of shape {list(shape)}, not {found}.")
    return value


def _expect_names(what: str, names: Sequence[Any], count: int) -> tuple[str, ...]:
    if len(names) != count:
        raise StagewiseError(f"{what} must have {count} entries, not {len(names)}.")
    return tuple(map(str, names))
