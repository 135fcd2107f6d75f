"""One problem instance, stepped for a batch of patients."""

import copy
from typing import Any, Literal

import torch
from torch import Tensor

from stagewise.core.adapters import as_policy
from stagewise.core.costs import as_limit
from stagewise.core.devices import in_float32
from stagewise.core.masks import only_allowed, pick, uniform_over
from stagewise.core.observation import Observation
from stagewise.core.policy import Policy
from stagewise.core.seeding import Noise
from stagewise.core.utilities.files import PathLike
from stagewise.core.utilities.options import Index, check
from stagewise.core.utilities.reachable import Snapshot
from stagewise.envs.contract.outside import is_outside
from stagewise.envs.contract.shapes import expect_names, expect_shape
from stagewise.envs.discretized import Discretized, unwrapped
from stagewise.envs.dynamics import Dynamics, overrides
from stagewise.envs.limited.oracles import Oracles, check_limit, find_oracles
from stagewise.envs.records import State, Step
from stagewise.envs.references import ReferencePolicy
from stagewise.envs.scenario import Scenario, class_to_trust
from stagewise.envs.solved import exact_tables
from stagewise.envs.stepper import Stepper
from stagewise.envs.visits.building import with_visits
from stagewise.envs.visits.setting import as_visits


class Simulator:
    """A problem with known ground truth. It holds no episode state.

    Args:
        scenario: a `Scenario`, a preset's name, a twin's file, or your own `Dynamics` or its
            `package.module:Class`.
        seed: draws the instance (rules, base terms, stage weights), not its patients.
        doses: turns a dosing problem into this many even arms, as the scenario setting does.
        limit: bounds the expected sum of one measure over an episode, such as `{"drugs": 2}`, as
            the scenario setting does. It changes the oracle, but no patient and no log.
        visits: makes the interval to the next visit part of the action, as the scenario setting
            does. An example is `{"intervals": [1, 2, 4], "price": 0.03}`.

    Attributes:
        horizon: the most stages in an episode.
        arms: the number of treatments, or 0 in a dosing problem, whose ranges are then in `doses`.
        covariates: the number of covariates that agents see.
        covariate_names: their names.
        labels: the treatments' names.
        dynamics: the problem's `Dynamics`.
        limit: its `Limit`, or None.
        stepper: what the package's own environments and rollouts step it by. It may change between
            releases.
    """

    @in_float32()
    def __init__(
        self,
        scenario: Scenario | Dynamics | PathLike = "paper-tables",
        seed: int = 0,
        *,
        doses: int | None = None,
        limit: Any = None,
        visits: Any = None,
    ) -> None:
        self.seed: int = check("seed", seed, Index)
        self.scenario: Scenario | None = None
        self.limit = as_limit(limit)
        if not isinstance(scenario, Dynamics):
            self.scenario = (
                scenario if isinstance(scenario, Scenario) else Scenario.preset(scenario)
            )
            changes = {"doses": doses, "visits": visits}
            if changes := {name: value for name, value in changes.items() if value is not None}:
                self.scenario = self.scenario.replace(**changes)
            if self.limit is None:
                self.limit = self.scenario._limit
            else:
                self.scenario = self.scenario._under(self.limit)
            scenario = self.scenario._build(self.seed)
        else:
            if chosen := as_visits(visits):
                scenario = with_visits(scenario, chosen, class_to_trust(scenario, False))
            scenario = scenario if doses is None else Discretized(scenario, doses)
        built_in = self.scenario is not None and not is_outside(self.scenario.family)
        self._take(Stepper(scenario, class_to_trust(scenario, built_in)))
        self._whole: Simulator | None = None
        self._home: Simulator | None = None  # the one that this is a copy of, on some device
        self._oracles: tuple[Any, Oracles] | None = None  # under a limit, with what they hold for
        self._known: tuple[Any, dict[Any, Any]] | None = None  # likewise
        if self.limit:
            check_limit(self)

    def _take(self, stepper: Stepper) -> None:
        self.stepper, self.dynamics = stepper, stepper.dynamics
        self.horizon, self.arms, self.doses = stepper.horizon, stepper.arms, stepper.doses
        self.covariates, self.covariate_names = stepper.covariates, stepper.covariate_names
        labels = self.dynamics.treatment_names or range(self.arms)
        self.labels = (
            self.doses.names if self.doses else expect_names("treatment_names", labels, self.arms)
        )

    def refresh(self) -> None:
        """Take in what the dynamics declare now. `evaluate` and `collect` do so themselves."""
        old = self.stepper
        self._take(Stepper(self.dynamics, old.our_class, old.device, old.time_limit))

    def with_stepper(self, stepper: Stepper) -> "Simulator":
        """The same instance, stepped on another device, behind another guard or for fewer stages.

        Args:
            stepper: one of the same dynamics, or of a copy of them.
        """
        clone = copy.copy(self)
        clone._take(stepper)
        clone._whole = None
        if stepper.time_limit == self.stepper.time_limit:  # its oracles are then found only once
            clone._home = self._home or self
        return clone

    def known(self) -> dict[Any, Any]:
        """Where to keep what has been worked out about the problem. It is emptied if that changes.

        Nothing is kept for a researcher's dynamics, which may depend on anything at all.
        """
        if not self.stepper.is_trusted:
            return {}
        now = (Snapshot(self.dynamics), self.limit)
        if self._known is None or self._known[0] != now:
            self._known = (now, {})
        return self._known[1]

    @property
    def continuous(self) -> "Simulator":
        """Where policies are scored: in this problem, unless its arms are levels of doses."""
        if not isinstance(self.dynamics, Discretized):
            return self
        dosing, own = self.dynamics.continuous, self.stepper
        if self._whole is None or self._whole.dynamics is not dosing:
            self._whole = Simulator(dosing)
        self._whole.limit = self.limit
        self._whole._take(Stepper(dosing, own.our_class, own.device, own.time_limit))
        return self._whole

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
        return self.oracles.best.to(self.stepper.device) if self.limit else self.reference("rule")

    @property
    @in_float32()
    def oracles(self) -> Oracles:
        """Under a limit, the `best` and the `cheapest` policy. They are found once, on the CPU."""
        assert self.limit
        if self._home is not None:
            self._oracles = self._oracles or (None, self._home.oracles)
            return self._oracles[1]
        now = (Snapshot(self.dynamics), self.limit, self.stepper.time_limit)
        if self._oracles is None or self._oracles[0] != now:
            self._oracles = (now, find_oracles(self))
        return self._oracles[1]

    @property
    def oracle_kind(self) -> str:
        """`exact`; `upper bound` if it sees more than agents do; or `reference` for a heuristic."""
        exact = exact_tables(self.dynamics) if self.limit else unwrapped(self.dynamics).exact
        if self.stepper.time_limit or not exact:
            return "reference"
        return "exact" if self.fully_observed else "upper bound"

    @property
    def lookahead(self) -> Policy:
        """The reference that also counts how a treatment changes later base rewards."""
        return self.reference("lookahead")

    @property
    def references(self) -> dict[str, Policy]:
        """The problem's own further policies, such as a Bayes filter, by name."""
        found = self.dynamics.reference_policies()
        return {name: as_policy(policy) for name, policy in found.items()}

    def reference(self, rule: Literal["rule", "lookahead", "source_behavior"]) -> ReferencePolicy:
        """One of the dynamics' own methods as a policy, which takes no account of a limit.

        Args:
            rule: the method's name.
        """
        return ReferencePolicy(self.stepper.hooks, rule, self.fully_observed)

    @property
    def fully_observed(self) -> bool:
        """Whether observations hold the whole true state."""
        return self.stepper.is_fully_observed

    @property
    def has_q_star(self) -> bool:
        """Whether `q_star`, `v_star` and `regret` are known. They take no account of a limit."""
        return (
            not self.stepper.time_limit
            and not self.limit
            and self.dynamics.exact
            and overrides(self.dynamics, "dose_value" if self.doses else "q_star")
        )

    @in_float32()
    def q_star(self, truth: Observation, dose: Tensor | None = None) -> Tensor:
        """`[n, arms]` exact optimal action values of a `State.truth`; -inf where forbidden.

        In a dosing problem it is `[n]`, the value of `dose`.

        Args:
            truth: the `truth` of a `State`.
            dose: `[n, d]` doses, in a dosing problem.
        """
        if self.doses is None:
            return only_allowed(self.stepper.hooks.q_star(truth), truth.allowed)
        dose = self.doses.clip(self.doses.shaped(dose, len(truth), "dose"))
        return expect_shape("dose_value", self.stepper.hooks.dose_value(truth, dose), len(truth))

    def v_star(self, truth: Observation) -> Tensor:
        """`[n]` exact optimal values.

        Args:
            truth: the `truth` of a `State`.
        """
        return (
            self.q_star(truth, self.stepper.best(truth))
            if self.doses
            else self.q_star(truth).amax(dim=1)
        )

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
        return self.with_stepper(self.stepper.to(device))

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_oracles": None, "_known": None}  # a snapshot means nothing to a copy

    def describe(self) -> dict[str, Any]:
        """What rebuilds this instance, as JSON values. Empty if it was given as an object."""
        whole = {}
        if self.scenario is not None:
            whole = {"scenario": self.scenario._describe(), "instance_seed": self.seed}
        return under_time_limit(whole, self.stepper.time_limit)

    @in_float32()
    def reset(self, patients: int, noise: Noise) -> State:
        """New patients at the first stage.

        Args:
            patients: the number of patients, n.
            noise: the source of all randomness.
        """
        return self.stepper.reset(patients, noise)

    @in_float32()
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
        return self.stepper.step(state, action, noise, with_best=True)


def under_time_limit(whole: dict[str, Any], steps: int | None) -> dict[str, Any]:
    """A description whose problem is nested, so that nothing takes the one for the other."""
    if not steps:
        return whole
    return {"wrappers": ["TimeLimit"], "max_episode_steps": steps, "unlimited": whole}
