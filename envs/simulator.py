"""One problem instance, stepped for a batch of patients."""

import copy
from typing import Any, Literal, cast

import torch
from torch import Tensor

from stagewise.core.actions import Actions, Arms
from stagewise.core.adapters import as_policy
from stagewise.core.compiling.recording import is_recording
from stagewise.core.costs import as_limit
from stagewise.core.devices import CPU
from stagewise.core.doses import Doses
from stagewise.core.errors import DynamicsError, StagewiseError
from stagewise.core.limits import check_limits
from stagewise.core.masks import only_allowed, pick, uniform_over
from stagewise.core.observation import COMPACT_FROM, FlatLayout, Observation, ObservationKind
from stagewise.core.policy import Policy
from stagewise.core.seeding import Noise
from stagewise.core.utilities.options import Count, Index, check
from stagewise.core.utilities.reachable import Snapshot
from stagewise.envs.contract.guard import HOOKS, GuardedDynamics
from stagewise.envs.contract.outside import is_outside
from stagewise.envs.contract.shapes import (
    checked_outcome,
    expect_names,
    expect_patients,
    expect_shape,
)
from stagewise.envs.discretized import Discretized
from stagewise.envs.dynamics import Dynamics, overrides
from stagewise.envs.finite_dynamics import TabularDynamics
from stagewise.envs.limited.oracles import Oracles, check_limit, find_oracles
from stagewise.envs.records import State, Step, TrueState
from stagewise.envs.references import ReferencePolicy, uniform
from stagewise.envs.scenario import Scenario


class Simulator:
    """A problem with known ground truth. It holds no episode state.

    Args:
        scenario: a `Scenario`, a preset's name, your own `Dynamics`, or its `package.module:Class`.
        seed: draws the instance (rules, base terms, stage weights), not its patients.
        doses: turns a dosing problem into this many even arms, as the scenario setting does.
        limit: bounds the expected sum of one measure over an episode, such as `{"drugs": 2}`, as
            the scenario setting does. It changes the oracle, but no patient and no log.

    Attributes:
        horizon: the most stages in an episode.
        arms: the number of treatments, or 0 in a dosing problem, whose ranges are then in `doses`.
        covariates: the number of covariates that agents see.
        covariate_names: their names.
        labels: the treatments' names.
        dynamics: the problem's `Dynamics`.
        limit: its `Limit`, or None.
    """

    def __init__(
        self,
        scenario: Scenario | Dynamics | str = "paper-tables",
        seed: int = 0,
        *,
        doses: int | None = None,
        limit: Any = None,
    ) -> None:
        self.seed: int = check("seed", seed, Index)
        self.scenario: Scenario | None = None
        self.limit = as_limit(limit)
        if not isinstance(scenario, Dynamics):
            self.scenario = (
                scenario if isinstance(scenario, Scenario) else Scenario.preset(scenario)
            )
            if doses is not None:
                self.scenario = self.scenario.replace(doses=doses)
            if self.limit is None:
                self.limit = self.scenario._limit
            else:
                self.scenario = self.scenario._under(self.limit)
            scenario = self.scenario._build(self.seed)
        elif doses is not None:
            scenario = Discretized(scenario, doses)
        self.dynamics = scenario
        built_in = self.scenario is not None and not is_outside(self.scenario.family)
        self._our_class = type(_unwrapped(scenario)) if built_in else TabularDynamics
        self._whole: Simulator | None = None
        self._time_limit: int | None = None  # in stages; the oracle and Q* know nothing of it
        self._device = CPU
        self._home: Simulator | None = None  # the one that this is a copy of, on some device
        self._oracles: tuple[Any, Oracles] | None = None  # under a limit, with what they hold for
        self._read()
        if self.limit:
            check_limit(self)

    def _measure_names(self) -> list[str]:
        """The measures of any stage, from one trial episode."""
        simulator, noise, names = self.to(CPU), Noise(0), dict[str, None]()
        state = simulator.reset(1, noise)
        for _ in range(1 if self._trusted else self.horizon):  # ours are alike at each stage
            action = self._actions.draw(uniform(state.truth), noise, 1)[0]
            step = simulator._step(state, action, noise, self._declared.uses_best)
            state, names = step.state, names | dict.fromkeys(step.outcome.measures)
        return list(names)

    def _read(self) -> None:
        """Take in what the dynamics declare now."""
        dynamics = self.dynamics
        if isinstance(dynamics, Discretized):
            dynamics.refresh()
        # Our own code keeps the contract of `Dynamics`, so it pays nothing for the guard.
        inner = _unwrapped(dynamics)
        self._trusted = type(inner) is self._our_class and not HOOKS & vars(inner).keys()
        self._hooks = dynamics if self._trusted else cast(Dynamics, GuardedDynamics(dynamics))
        self.horizon: int = check("horizon", getattr(dynamics, "horizon", None), Count)
        self.doses = dynamics.doses if isinstance(dynamics.doses, Doses) else None
        self.arms: int = 0 if self.doses else check("arms", dynamics.arms, Count)
        self._actions: Actions = self.doses or Arms(self.arms)
        self._declared = dynamics.declaration
        dosed = self.doses or isinstance(dynamics, Discretized)
        self._compact = bool(dosed) and self.horizon >= COMPACT_FROM
        width: int = check("covariates", getattr(dynamics, "covariates", None), Count)
        check_limits(horizon=self.horizon, covariates=width, arms=self.arms)
        shown = [column for column in range(width) if column not in dynamics.unobserved_columns]
        if not shown or len(shown) + len(dynamics.unobserved_columns) != width:
            raise StagewiseError(
                f"unobserved_columns must be some, not all, of the columns 0 to {width - 1}."
            )
        self.covariates = len(shown)  # the observed ones
        self._shown, self._width = torch.tensor(shown, device=self._device), width
        self._shows_all = len(shown) == width and not self._declared.observation_noise
        names = dynamics.covariate_names or [f"x{column + 1}" for column in range(width)]
        names = expect_names("covariate_names", names, width)
        self.covariate_names = tuple(names[column] for column in shown)
        labels = dynamics.treatment_names or range(self.arms)
        self.labels = (
            self.doses.names if self.doses else expect_names("treatment_names", labels, self.arms)
        )

    @property
    def _continuous(self) -> "Simulator":
        """Where policies are scored: in this problem, unless its arms are levels of doses."""
        if not isinstance(self.dynamics, Discretized):
            return self
        if getattr(self._whole, "dynamics", None) is not self.dynamics.continuous:
            self._whole = Simulator(self.dynamics.continuous)
            self._whole._our_class = self._our_class
        assert self._whole
        self._whole._time_limit, self._whole.limit = self._time_limit, self.limit
        self._whole._read()
        return self._whole

    def _layout(self, kind: ObservationKind) -> FlatLayout:
        return FlatLayout.of(
            kind, self.covariates, self.horizon, self._actions.count, self._compact
        )

    @property
    def stage_weights(self) -> Tensor | None:
        """The true weight of each stage, if the problem has them."""
        return self.dynamics.stage_weights

    @property
    def oracle(self) -> Policy:
        """The policy that results are scored against. It sees what is hidden too.

        Under a limit it is the exact best policy of a finite problem. Elsewhere it is then the
        best of some reference policies that keeps the limit.
        """
        return self._limited.best.to(self._device) if self.limit else self._reference("rule")

    @property
    def _limited(self) -> Oracles:
        """They are found once, on the CPU, unless the problem changes."""
        assert self.limit
        if self._home is not None:
            self._oracles = self._oracles or (None, self._home._limited)
            return self._oracles[1]
        now = (Snapshot(self.dynamics), self.limit, self._time_limit)
        if self._oracles is None or self._oracles[0] != now:
            self._oracles = (now, find_oracles(self))
        return self._oracles[1]

    @property
    def _tables(self) -> TabularDynamics | None:
        """The dynamics, if tables say all that happens to a patient."""
        dynamics = self.dynamics
        finite = isinstance(dynamics, TabularDynamics) and dynamics._follows_tables()
        return cast(TabularDynamics, dynamics) if finite and dynamics.exact else None

    def _cost(self, step: Step) -> Tensor:
        """`[n]` what a step added to the limit's measure. A stage may leave a measure out."""
        assert self.limit
        cost = step.outcome.measures.get(self.limit.measure)
        return torch.zeros_like(step.reward) if cost is None else cost.float()

    @property
    def oracle_kind(self) -> str:
        """`exact`; `upper bound` if it sees more than agents do; or `reference` for a heuristic."""
        exact = self._tables is not None if self.limit else _unwrapped(self.dynamics).exact
        if self._time_limit or not exact:
            return "reference"
        return "exact" if self.fully_observed else "upper bound"

    @property
    def lookahead(self) -> Policy:
        """The reference that also counts how a treatment changes later base rewards."""
        return self._reference("lookahead")

    @property
    def references(self) -> dict[str, Policy]:
        """The problem's own further policies, such as a Bayes filter, by name."""
        found = self.dynamics.reference_policies()
        return {name: as_policy(policy) for name, policy in found.items()}

    def _reference(self, rule: Literal["rule", "lookahead", "source_behavior"]) -> ReferencePolicy:
        return ReferencePolicy(self._hooks, rule, self.fully_observed)

    @property
    def fully_observed(self) -> bool:
        """Whether observations hold the whole true state."""
        hidden = overrides(_unwrapped(self.dynamics), "initial_hidden")
        return self._shows_all and (self._declared.reveals_hidden or not hidden)

    @property
    def has_q_star(self) -> bool:
        """Whether `q_star`, `v_star` and `regret` are known. They take no account of a limit."""
        return (
            not self._time_limit
            and not self.limit
            and self.dynamics.exact
            and overrides(self.dynamics, "dose_value" if self.doses else "q_star")
        )

    def q_star(self, truth: Observation, dose: Tensor | None = None) -> Tensor:
        """`[n, arms]` exact optimal action values of a `State.truth`; -inf where forbidden.

        In a dosing problem it is `[n]`, the value of `dose`.

        Args:
            truth: the `truth` of a `State`.
            dose: `[n, d]` doses, in a dosing problem.
        """
        if self.doses is None:
            return only_allowed(self._hooks.q_star(truth), truth.allowed)
        dose = self.doses.clip(self.doses.shaped(dose, len(truth), "dose"))
        return expect_shape("dose_value", self._hooks.dose_value(truth, dose), len(truth))

    def v_star(self, truth: Observation) -> Tensor:
        """`[n]` exact optimal values.

        Args:
            truth: the `truth` of a `State`.
        """
        return (
            self.q_star(truth, self._best(truth)) if self.doses else self.q_star(truth).amax(dim=1)
        )

    def _best(self, truth: Observation) -> Tensor:
        best = self._actions.shaped(
            self._hooks.rule(truth), truth.covariates.shape[0], "the rule's output"
        )
        return self.doses.clip(best) if self.doses else best.long()

    def regret(self, truth: Observation, action: Tensor) -> Tensor:
        """`[n]` exact regret of each decision: V* minus the chosen treatment's Q*.

        That of a forbidden pick is the mean over the allowed treatments, one of which replaces it.

        Args:
            truth: the `truth` of a `State`.
            action: `[n]` treatment indices, or `[n, d]` doses.
        """
        if self.doses:
            return self.v_star(truth) - self.q_star(truth, action)
        values = self.q_star(truth)
        shortfalls = values.amax(dim=1, keepdim=True) - values
        if truth.allowed is not None:
            mean = (shortfalls.where(truth.allowed, 0) * uniform_over(truth.allowed)).sum(1, True)
            shortfalls = shortfalls.where(truth.allowed, mean)
        return pick(shortfalls, action)

    def to(self, device: torch.device) -> "Simulator":
        """The same instance on `device`.

        Args:
            device: a torch device.
        """
        clone = self._copy()
        clone.dynamics, clone._device = self.dynamics.to(device), device
        clone._read()
        return clone

    def _copy(self) -> "Simulator":
        """It takes the oracles under a limit from this one, so that they are found only once."""
        clone = copy.copy(self)
        clone._home = self._home or self
        return clone

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_oracles": None}  # a snapshot means nothing to a copy

    def describe(self) -> dict[str, Any]:
        """What rebuilds this instance, as JSON values. Empty if it was given as an object."""
        if self._time_limit:
            return {"wrappers": ["TimeLimit"]}
        if self.scenario is None:
            return {}
        return {"scenario": self.scenario._describe(), "instance_seed": self.seed}

    def reset(self, patients: int, noise: Noise) -> State:
        """New patients at the first stage.

        Args:
            patients: the number of patients, n.
            noise: the source of all randomness.
        """
        hidden = self._hooks.initial_hidden(patients, noise)
        covariates = self._hooks.initial(patients, noise) if hidden is None else None
        return self._observe(
            0, covariates, hidden, self._actions.none(patients, noise.device), noise
        )

    def step(self, state: State, action: Tensor, noise: Noise) -> Step:
        """Treat every patient once. The draws from `noise` do not depend on `action`.

        A treatment that is not allowed is replaced by an allowed one, picked at random. A dose
        out of range is clipped.

        Args:
            state: what `reset` returned, or the `state` of the last `Step`.
            action: `[n]` treatment indices, or `[n, d]` doses.
            noise: the source of all randomness.
        """
        if self.doses:
            action = self.doses.checked(action, len(state.truth))
        return self._step(state, action, noise, with_best=True)

    def _step(self, state: State, action: Tensor, noise: Noise, with_best: bool) -> Step:
        """Without `with_best`, the result's `best` is meaningless."""
        truth, stage, hooks = state.truth, state.truth.stage + 1, self._hooks
        patients = truth.covariates.shape[0]
        if stage > self.horizon:
            raise StagewiseError(f"All {self.horizon} stages have ended: call reset first.")
        action = self._actions.shaped(action, patients)
        best = action = self._actions.admitted(action, truth.allowed, noise)
        if with_best:
            best = self._best(truth)
        outcome = hooks.advance(truth, action, best, noise)
        if not self._trusted:
            outcome = checked_outcome(outcome, patients)
        reward, left = outcome.reward.float(), outcome.ended
        # Nothing follows the last stage, so the covariates stay as they were. A recording goes on
        # regardless, to leave the same tape as at other stages.
        if stage == self.horizon and not is_recording():
            views = ((view.covariates, getattr(view, "hidden", None)) for view in state)
            state = State(*(self._truth(stage, *view, action, truth.allowed) for view in views))
            left = None
        else:
            hidden = None
            if isinstance(truth, TrueState) and (hidden := outcome.hidden) is None:
                raise DynamicsError(
                    "A problem with a hidden state must return Outcome(hidden=...)."
                )
            state = self._observe(stage, outcome.covariates, hidden, action, noise)
            if dropout := self._declared.dropout:
                leaves = noise.uniform(patients) < dropout
                left = leaves if left is None else left | leaves
        if stage == self._time_limit:
            left = torch.ones_like(reward, dtype=torch.bool)
        step = Step(state, reward, best, left)
        step.outcome = outcome
        return step

    def _observe(
        self, stage: int, covariates: Any, hidden: Any, last: Tensor, noise: Noise
    ) -> State:
        patients, hooks = last.shape[0], self._hooks
        if hidden is not None and not self._trusted:
            expect_patients(hidden, patients)
        if hidden is not None and covariates is None:
            covariates = hooks.observe(hidden, stage, noise)
        covariates = expect_shape("covariates", covariates, patients, self._width).float()
        truth = self._truth(stage, covariates, hidden, last, None)
        if (allowed := hooks.allowed_treatments(truth)) is not None:
            if self.doses:
                raise StagewiseError("A dosing problem cannot define allowed_treatments.")
            allowed = expect_shape("allowed treatments", allowed, patients, self.arms).bool()
            truth = self._truth(stage, covariates, hidden, last, allowed)
        if not self._shows_all:
            covariates = covariates.index_select(1, self._shown)
            if spread := self._declared.observation_noise:
                covariates = covariates + spread * noise.normal(*covariates.shape)
        elif hidden is None:
            return State(truth, truth)
        return State(truth, self._truth(stage, covariates, None, last, allowed))

    def _truth(
        self, stage: int, covariates: Tensor, hidden: Any, last: Tensor, allowed: Tensor | None
    ) -> Observation:
        problem = (self.horizon, self.arms, allowed, self.doses, self._compact)
        fields = (stage, covariates, last, *problem)
        return Observation(*fields) if hidden is None else TrueState(*fields, hidden, covariates)

    def _shape(self) -> dict[str, Any]:
        actions = self.doses or f"{self.arms} arms"
        return {"horizon": self.horizon, "covariates": self.covariates, "action space": actions}

    def _difference(self, other: "Simulator") -> str:
        """Why a model of this problem is not one of `other`; empty if noise at most differs."""
        mine, theirs = (
            one._shape()
            | {
                "dynamics": type(_unwrapped(one.dynamics)).__name__,
                "covariate names": one.covariate_names,
            }
            | dict(one._declared.instance)
            for one in (self, other)
        )
        changed = (key for key in mine if mine[key] != theirs.get(key))
        return next((f"its {k} was {mine[k]}, and here it is {theirs.get(k)}" for k in changed), "")


def _unwrapped(dynamics: Dynamics) -> Dynamics:
    return dynamics.continuous if isinstance(dynamics, Discretized) else dynamics


def nothing_allowed(stage: int) -> StagewiseError:
    """The error for dynamics that leave a patient without any treatment. `stage` counts from 0."""
    return StagewiseError(f"A patient at stage {stage + 1} has no allowed treatment.")
