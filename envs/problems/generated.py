"""An endless supply of problems. Q* is chosen first, and the rewards are derived from it.

Each instance seed draws a new problem, so a study's interval over seeds is an interval over
problems. A setting fixes one axis, and leaves the others as the seed draws them.
`simulator.dynamics.axes` has an instance's values.

## Observation

The markers start standard normal. Each keeps 0.7 of itself from stage to stage, and is shifted by
the treatment. In some instances, hidden traits also drive the effects. They leak into later
markers, so the history tells of them.

## Actions

There are two to four treatments. Their effects f depend on up to four covariates, through a shape
that the setting `rule` names.

## Reward

    Q*(s, a) = V(s) + w (f(s, a) - max f(s, .)),    r = Q*(s, a) - V(s') + noise

V is a prognosis and w a stage weight. This reward satisfies Bellman's equation whatever the
transition is. Treatments move the markers, and with them V, so immediate rewards mislead. The
random policy's regret is about 1.

## Endings

An episode has `horizon` stages. In some instances it may end sooner, with a chance that varies with
the patient and the treatment.

## Logs

The behaviour `source` follows the prognosis, hidden traits included, as strongly as `confounding`
says. A tenth of its choices are uniform.

## Truth

Q* is known by construction. The oracle is exact, or an upper bound if there are hidden traits. The
reference `filter` estimates the traits by the true model's Kalman filter, and acts as the oracle
would on that estimate. It sees only what agents see, so its score can be reached.
"""

import dataclasses
import math
from collections.abc import Callable, Mapping
from typing import Annotated, Any, Self, get_args

import numpy as np
import torch
from torch import Tensor

from stagewise.core.devices import require_memory
from stagewise.core.kernels.stages import ByStage
from stagewise.core.masks import pick
from stagewise.core.observation import Observation
from stagewise.core.policy import Policy
from stagewise.core.seeding import Noise, instance_stream
from stagewise.core.sizes import check_sizes
from stagewise.core.utilities.options import Between, Count, NonNegative, Options
from stagewise.envs.dynamics import Declaration, Dynamics
from stagewise.envs.problem import FILTER, Preset, Problem
from stagewise.envs.problems.generated_effects import Effect, Shape, normal
from stagewise.envs.records import Outcome

# Markers move by x' = KEPT x + the treatment's shift + LEAK u + FRESH e. Hidden traits u keep
# TRAIT_KEPT of themselves, and their standard deviation of 1.
_KEPT, _SHIFT, _LEAK, _FRESH, _TRAIT_KEPT = 0.7, 0.3, 0.2, 0.6, 0.95
_EXPLORES = 0.1  # the share of the source behaviour that is uniform, which keeps positivity


@dataclasses.dataclass(frozen=True, kw_only=True)
class Axes(Options):
    """Each instance seed draws whatever is left at None. Fixing one axis leaves the others alone.

    Attributes:
        horizon: the number of stages. It is drawn from 2 to 8.
        covariates: the number of markers that agents see. It is drawn from 4 to 16.
        rule: the shape of the effects: `linear`, `tree`, `waves`, `products`, or a `network` with
            two random hidden layers.
        shared: whether all stages have the same effects, but for their size.
        importance: the standard deviation of the stages' log weights; 0 makes them alike. It is
            drawn from 0 to 1.5.
        noise: the standard deviation of a return's noise, over the random policy's regret. It is
            drawn from 0.2 to 1.
        confounding: how strongly the behaviour `source` follows the prognosis; 0 is a randomised
            trial. It is drawn from 0 to 1.5.
        endings: about the chance that an episode ends after a stage. It is 0 in half of the
            instances, and otherwise drawn from 0.05 to 0.25.
        hidden: the share of the variance of the effects' inputs that comes from hidden traits. It
            is 0 in half of the instances, and otherwise drawn from 0.1 to 0.4.
    """

    horizon: Count | None = None
    covariates: Count | None = None
    rule: Shape | None = None
    shared: bool | None = None
    importance: Annotated[float, Between(0, 10, "a number from 0 to 10")] | None = None
    noise: NonNegative | None = None
    confounding: NonNegative | None = None
    endings: Annotated[float, Between(0, 0.5, "a number from 0 to 0.5")] | None = None
    hidden: Annotated[float, Between(0, 1, "a number from 0 to 1")] | None = None


@dataclasses.dataclass(frozen=True, kw_only=True)
class GeneratedSettings(Axes):
    """The axes, and the number of treatments.

    Attributes:
        arms: the number of treatments. It is drawn from 2 to 4.
        severity: how steeply the prognosis falls once a linear score of the markers passes a
            threshold. If it is above 0, the behaviour `source` follows that part of the prognosis,
            which a regression that is linear in the markers cannot adjust for.
        benefit: what is added to the effect of the treatment that `source` prefers for a poor
            prognosis, and taken from that of the one it prefers for a good one. Confounding then
            makes the better treatment look worse. At 0, no treatment is better on average.
    """

    arms: Annotated[int, Between(2, math.inf, "a whole number, 2 or more")] | None = None
    severity: NonNegative = 0.0
    benefit: NonNegative = 0.0


_DRAWS: dict[str, Callable[[np.random.Generator], Any]] = {
    "horizon": lambda rng: int(rng.integers(2, 8, endpoint=True)),
    "arms": lambda rng: int(rng.integers(2, 4, endpoint=True)),
    "covariates": lambda rng: int(rng.integers(4, 16, endpoint=True)),
    "rule": lambda rng: str(rng.choice(get_args(Shape))),
    "shared": lambda rng: rng.random() < 0.5,
    "importance": lambda rng: rng.uniform(0, 1.5),
    "noise": lambda rng: rng.uniform(0.2, 1),
    "confounding": lambda rng: rng.uniform(0, 1.5),
    "endings": lambda rng: (rng.random() < 0.5) * rng.uniform(0.05, 0.25),
    "hidden": lambda rng: (rng.random() < 0.5) * rng.uniform(0.1, 0.4),
}


class Generated(Dynamics):
    """Q*_t(s, a) = V_t(s) + w_t (f_t(s, a) - max f_t(s, .)), and r = Q*_t - V_{t+1}(s') + noise.

    That satisfies Bellman's equation whatever the transition. Treatments move the state, and with
    it V, so immediate rewards mislead. Half of the noise is luck that shows in the next covariates.

    Attributes:
        axes: the value of every setting in this instance, whether it was fixed or drawn.
    """

    exact = True

    def __init__(self, settings: Axes, seed: int) -> None:
        self.axes = axes = {
            name: _DRAWS[name](instance_stream(seed, "axis", name)) if fixed is None else fixed
            for name, fixed in vars(settings).items()
        }
        self.horizon, self._seen = axes["horizon"], axes["covariates"]
        self.arms = self._columns()
        self._severity, self._benefit = axes.get("severity", 0.0), axes.get("benefit", 0.0)
        check_sizes(horizon=self.horizon, arms=self.arms, covariates=self._seen)
        require_memory(self.horizon * (100 * self.arms + 8 * self._seen + 4000), "This scenario")
        traits = [f"trait_{column + 1}" for column in range(self._seen * (axes["hidden"] > 0))]
        self.covariate_names = [f"marker_{column + 1}" for column in range(self._seen)] + traits
        self.treatment_names = [f"treatment_{arm + 1}" for arm in range(self.arms)]
        self.covariates = len(self.covariate_names)
        self.unobserved_columns = range(self._seen, self.covariates)
        drawn_by = {name: axes[name] for name in ("rule", "shared", "importance", "hidden")}
        self.declaration = Declaration(uses_best=False, instance={"instance seed": seed} | drawn_by)

        weights = np.exp(
            axes["importance"] * instance_stream(seed, "weights").normal(size=self.horizon)
        )
        weights /= weights.sum()
        self.stage_weights = torch.from_numpy(weights).float()
        self._weights = ByStage(weights.tolist())
        self._to_come = ByStage(weights[::-1].cumsum()[::-1].tolist())
        stages = [0] if axes["shared"] else range(self.horizon)
        effects = [
            Effect.draw(axes["rule"], self._seen, self.arms, instance_stream(seed, "effect", stage))
            for stage in stages
        ]
        self._effects = ByStage.of_records(effects)
        rng = instance_stream(seed, "directions")
        self._prognosis, self._bend, self._luck, self._frailty = (
            torch.nn.functional.normalize(normal(rng, self._seen), dim=0) for _ in range(4)
        )
        shifts = normal(instance_stream(seed, "shifts"), self.arms, self._seen, sd=_SHIFT)
        self._shifts = shifts if self.doses else shifts - shifts.mean(dim=0)
        self._risks = normal(instance_stream(seed, "risks"), self.arms, sd=0.5)
        self._leanings = torch.from_numpy(  # how far a good prognosis draws `source` to each arm
            instance_stream(seed, "leanings").permutation(np.linspace(-1, 1, self.arms))
        ).float()

    def _columns(self) -> int:
        """How many numbers describe a treatment."""
        return self.axes["arms"]

    def _by_treatment(self, table: Tensor, action: Tensor) -> Tensor:
        """Each patient's part of a table that has a row for each of those numbers."""
        return table.index_select(0, action)

    def _action_value(self, state: Observation, action: Tensor) -> Tensor:
        return pick(self.q_star(state), action)

    def _effect(self, stage: int, inputs: Tensor) -> Tensor:
        return self._effects[stage % len(self._effects)](inputs)

    def q_star(self, state: Observation) -> Tensor:
        inputs = self._inputs(state.covariates)
        effects = self._effect(state.stage, inputs) - self._benefit * self._leanings
        shortfalls = self._weights[state.stage] * (effects - effects.amax(dim=1, keepdim=True))
        return self._value(state.stage, inputs)[:, None] + shortfalls

    def advance(self, state: Observation, action: Tensor, best: Tensor, noise: Noise) -> Outcome:
        seen, traits = state.covariates[:, : self._seen], state.covariates[:, self._seen :]
        fresh = noise.normal(len(state), self._seen)
        after = _KEPT * seen + self._by_treatment(self._shifts, action) + _FRESH * fresh
        if self.unobserved_columns:
            moved = _TRAIT_KEPT * traits + math.sqrt(1 - _TRAIT_KEPT**2) * noise.normal(
                *traits.shape
            )
            after = torch.cat([after + _LEAK * traits, moved], dim=1)
        error = fresh @ self._luck + noise.normal(len(state))
        reward = (
            self._action_value(state, action)
            + self.axes["noise"] / math.sqrt(2 * self.horizon) * error
        )
        if state.stage + 1 == self.horizon:
            return Outcome(reward, after)
        later = self._value(state.stage + 1, self._inputs(after))
        if not self.axes["endings"]:
            return Outcome(reward - later, after)
        risk = (
            self._inputs(state.covariates) @ self._frailty + self._by_treatment(self._risks, action)
        ).sigmoid()
        ended = noise.uniform(len(state)) < 2 * self.axes["endings"] * risk
        return Outcome(reward - later * ~ended, after, ended)

    def source_behavior(self, state: Observation) -> Any:
        inputs, strength = self._inputs(state.covariates), self.axes["confounding"]
        if self._severity:
            index = -strength * self._illness(inputs)
        else:
            index = strength * inputs @ self._prognosis
        return (1 - _EXPLORES) * (index[:, None] * self._leanings).softmax(
            dim=1
        ) + _EXPLORES / self.arms

    def reference_policies(self) -> Mapping[str, Policy]:
        return {"filter": TraitFilter(self)}

    def _inputs(self, covariates: Tensor) -> Tensor:
        """What the effects and the prognosis depend on: each marker, blended with its trait."""
        if not self.unobserved_columns:
            return covariates
        seen, traits = covariates.chunk(2, dim=1)
        return math.sqrt(1 - self.axes["hidden"]) * seen + math.sqrt(self.axes["hidden"]) * traits

    def _value(self, stage: int, inputs: Tensor) -> Tensor:
        prognosis = 1 + 0.7 * inputs @ self._prognosis + 0.5 * (inputs @ self._bend).cos()
        if self._severity:
            prognosis = prognosis - self._severity * self._illness(inputs)
        return self._to_come[stage] * prognosis

    def _illness(self, inputs: Tensor) -> Tensor:
        """The same for half of the patients, and rising for the rest. Its mean is about 0."""
        return 2 * (inputs @ self._bend).clamp(0, 2) - 0.8


class TraitFilter(Policy):
    """The Kalman filter of the true model, which acts as the oracle would on the traits' mean.

    It sees what agents see. With nothing hidden it is the oracle.
    """

    _trusted = True

    def __init__(self, dynamics: Generated) -> None:
        self._dynamics, self.doses = dynamics, dynamics.doses
        self.horizon, self.covariates = dynamics.horizon, dynamics._seen
        self.arms = 0 if self.doses else dynamics.arms
        self._gains, variance = [], 1.0  # each trait has the same
        for _ in range(self.horizon):
            self._gains.append(gain := variance * _LEAK / (variance * _LEAK**2 + _FRESH**2))
            variance = 1 - _TRAIT_KEPT**2 * (1 - variance * (1 - gain * _LEAK))

    def act(self, observation: Observation, memory: Any) -> tuple[Tensor, Any]:
        dynamics, seen = self._dynamics, observation.covariates.float()
        traits = torch.zeros_like(seen)
        if memory is not None:
            before, traits = memory
            shift = dynamics._by_treatment(dynamics._shifts, observation.last_action)
            surprise = seen - _KEPT * before - shift - _LEAK * traits
            traits = _TRAIT_KEPT * (traits + self._gains[observation.stage - 1] * surprise)
        state = torch.cat([seen, traits], dim=1)[:, : dynamics.covariates]
        return dynamics.rule(dataclasses.replace(observation, covariates=state)), (seen, traits)

    def to(self, device: torch.device) -> Self:
        return type(self)(self._dynamics.to(device))


PROBLEM = Problem(
    Generated,
    {"generated": Preset("A new problem with an exact Q* for each instance seed", patients=2000)},
    "stagewise",
    GeneratedSettings,
    references=FILTER,
)
