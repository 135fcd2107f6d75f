"""Insulin for type 1 diabetes: the UVA/Padova model, as simglucose has it.

A patient eats, wears a noisy glucose sensor, and gets insulin from a pump, every 30 minutes from
midnight. Too little insulin does harm over hours, and too much can kill. A clinician's log stays
close to one good rule, so the problem asks whether an agent can improve on it safely.

The body is written from the model's 13 equations, in steps of three minutes. Over 16 hours of meals
and boluses, it is within 0.2 mg/dL of simglucose's on average, and within 4 mg/dL at most.

## Observation

| covariate | meaning |
| --- | --- |
| `sensor` | the latest reading of glucose, in mg/dL, with simglucose's autocorrelated error |
| `sensor_change` | its change for each stage since the reading before; 0 during a gap |
| `sensor_age` | the minutes since that reading, which is 0 unless `sensor_gaps` is set |
| `carbohydrate` | the grams that the patient announces for this stage, with an error of about 20% |
| `insulin_on_board` | the units given beyond the basal rate, of which 0.8 remain a stage later |
| `basal_rate` | the units a minute that hold the fasting patient's glucose steady |
| `carb_ratio` | the grams that one unit is prescribed to cover |
| `correction_factor` | the mg/dL by which one unit is prescribed to lower glucose |
| `weight` | in kg |

The body's state and its 25 constants are hidden. A day has up to three meals and three snacks, at
simglucose's random times and sizes. Each begins at the nearest of the body's steps.

## Actions

The action is one dose a, from 0 to 5. The pump then gives a² times the basal rate for 30 minutes.
So 1 is basal insulin, and a meal takes about 3. The range holds at most 25 times the basal rate,
which cuts off the bolus of `basal-bolus` at about 11% of main meals. simglucose gives it whole.

## Reward

A minute at a glucose of g pays max(1 - risk / 50, 0) / 14.4, so a day is worth up to 100. The risk
is Kovatchev's, 22.77 ((ln g)^1.084 - 5.381)², which is 0 at 112 mg/dL. The rewards of simglucose
are not used, since a negative reward pays a policy for ending the episode.

The measures `in range` (70 to 180 mg/dL), `below 70` and `below 54` are percentages of the whole
of `days`, by the true glucose. Time after an early ending counts for none of them, so read them
beside `ended`.

## Endings

An episode ends early when glucose leaves the survivable range of 10 to 600 mg/dL. The measure
`ended` counts that.

## Logs

The behaviour `source` is the rule `basal-bolus`, with truncated normal noise of standard deviation
0.3 on its dose. That rule gives basal insulin. At a meal it adds the grams over the carbohydrate
ratio, and a correction toward 140 mg/dL if the sensor reads above 150. The behaviour `cautious` has
the same noise, but gives 80% of the basal insulin and half of each bolus.

## Truth

The oracle is a heuristic that sees what agents see. By default it is the linear rule `tuned`, which
the best agents beat. The leaderboards of agents set `oracle` to the stronger rule `refined`.
Uniform doses end nearly every episode, so any sensible policy has a score above 90. Give a study
`floor = "behavior"`, which puts the log's own policy at 0; see docs/studies.md.
`stagewise benchmark benchmarks/studies/glucose.toml` puts the references on that scale.

## Patients

An instance seed draws a pool of 300 patients, and each episode is of one of them. A constant's
logarithm is normal, with the mean and spread that it has among simglucose's ten patients of that
group, and is clipped at two standard deviations. The constants are independent, but for a few
conditions that keep the model meaningful. These patients are not those of the FDA-accepted
simulator.

A patient's carbohydrate ratio is the least at which the bolus for 60 g keeps glucose within 25
mg/dL below its level at rest, times a lognormal error of spread 0.25. The correction factor is 1.7
times that ratio.

`constants` takes patients from a table with the columns of simglucose's `vpatient_params.csv`, in
any letter case. Add `CR` and `CF`, from its `Quest.csv`, to keep their prescriptions. A warning
names any column that is not used.
"""

import os
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Annotated, Any, Literal, NamedTuple

import torch
from torch import Tensor

from stagewise.core.distributions import TruncatedNormal
from stagewise.core.observation import Observation
from stagewise.core.policy import Policy
from stagewise.core.seeding import Noise
from stagewise.core.utilities.nested import select
from stagewise.core.utilities.options import Between, Options, Probability
from stagewise.envs.dynamics import Declaration, Dynamics
from stagewise.envs.problem import Preset, Problem
from stagewise.envs.problems import glucose_picture
from stagewise.envs.problems import glucose_policies as rules
from stagewise.envs.problems.glucose_body import STEP, Body
from stagewise.envs.problems.glucose_day import DAY, Meals, Sensor, meal_table
from stagewise.envs.problems.glucose_patients import Group, drawn_pool, read_pool
from stagewise.envs.problems.glucose_policies import DOSES, STAGE, Chart, RulePolicy
from stagewise.envs.records import Outcome

_SURVIVABLE = (10, 600)  # mg/dL
_WORST_RISK = 50  # at which a minute pays nothing
_ON_BOARD = 0.8  # the share of the insulin on board that is left after a stage


@dataclass(frozen=True, kw_only=True)
class GlucoseSettings(Options):
    """Who the patients are, for how long they are treated, and what is known of them.

    Attributes:
        group: `adolescents`, `adults`, `children` or `all`. In a file of `constants`, it keeps the
            patients whose `Name` begins with `adolescent`, `adult` or `child`.
        constants: a table of patients, in place of the pool that the instance seed draws.
        days: the length of an episode. A day has 48 stages.
        sensor_gaps: the share of readings that are missing in the long run. They come in gaps of
            two hours or more on average, in which the last reading is kept.
        unannounced: the share of meals and snacks that the patient does not announce.
        oracle: the reference that has a score of 100. It changes no patient and no reward.
    """

    group: Group = "all"
    constants: str | None = None
    days: Annotated[int, Between(1, 200, "a whole number from 1 to 200")] = 1
    sensor_gaps: Probability = 0.0
    unannounced: Probability = 0.0
    oracle: Literal["tuned", "refined"] = "tuned"

    def __post_init__(self) -> None:
        path: Any = self.constants
        if isinstance(path, os.PathLike):
            object.__setattr__(self, "constants", os.fspath(path))
        super().__post_init__()

    @property
    def horizon(self) -> int:
        """The number of stages."""
        return self.days * DAY // STAGE


class Patients(NamedTuple):
    """The hidden state. It has its own clock, so that patients at any stage can step together."""

    who: Tensor  # their rows in the pool
    minute: Tensor  # since the first midnight
    body: Body
    meals: Meals
    sensor: Sensor
    on_board: Tensor
    # For the picture, the last stage's glucose and grams served, by step, and its units of insulin.
    glucose: Tensor
    served: Tensor
    units: Tensor


class Glucose(Dynamics):
    """A stage is ten steps of the body at one rate of insulin."""

    covariates, covariate_names, doses = len(Chart._fields), Chart._fields, DOSES
    declaration = Declaration(stationary=True, uses_best=False)

    def __init__(self, settings: GlucoseSettings, seed: int) -> None:
        self._settings, self.horizon = settings, settings.horizon
        if settings.constants is None:
            self._pool = drawn_pool(settings.group, seed)
        else:
            self._pool = read_pool(settings.constants, settings.group, seed)
        self._meal_table, self._steps = meal_table(), torch.arange(0, STAGE, STEP)
        centres, spreads = (
            (140, 0, 0, 4, 3, 0.014, 14, 24, 57),
            (45, 20, 60, 16, 4, 0.005, 9, 15, 25),
        )
        self.covariate_moments = torch.tensor([centres, spreads])

    def initial_hidden(self, patients: int, noise: Noise) -> Patients:
        size = len(self._pool.carb_ratio)
        who = (noise.uniform(patients) * size).long().clamp(max=size - 1)
        physiology = select(self._pool.physiology, who)
        body = physiology.at_rest()
        glucose = physiology.glucose(body)
        days, unannounced = self._settings.days, self._settings.unannounced
        return Patients(
            who=who,
            minute=torch.zeros_like(who),
            body=body,
            meals=Meals.drawn(self._meal_table, patients, days, unannounced, noise),
            sensor=Sensor.fitted(glucose, noise),
            on_board=torch.zeros_like(glucose),
            glucose=glucose[:, None].repeat(1, len(self._steps)),
            served=glucose.new_zeros(patients, len(self._steps)),
            units=torch.zeros_like(glucose),
        )

    def observe(self, hidden: Patients, stage: int, noise: Noise) -> Tensor:
        pool, who = self._pool, hidden.who
        chart = Chart(
            sensor=hidden.sensor.reading,
            sensor_change=hidden.sensor.change,
            sensor_age=STAGE * hidden.sensor.missed,
            carbohydrate=hidden.meals.announced_within(hidden.minute, STAGE),
            insulin_on_board=hidden.on_board,
            basal_rate=pool.physiology.basal[who],
            carb_ratio=pool.carb_ratio[who],
            correction_factor=pool.correction[who],
            weight=pool.physiology.constants.BW[who],
        )
        return torch.stack(chart, dim=1)

    def advance(self, state: Any, action: Tensor, best: Tensor, noise: Noise) -> Outcome:
        before: Patients = state.hidden
        physiology = select(self._pool.physiology, before.who)
        rate = action[:, 0].square() * physiology.basal
        served = before.meals.served_at(before.minute, self._steps)
        body, path = before.body, []
        for grams in served.unbind(dim=1):
            body = physiology.step(body, grams, rate)
            path.append(physiology.glucose(body))
        glucose = torch.stack(path, dim=1)
        after = before._replace(
            minute=before.minute + STAGE,
            body=body,
            sensor=before.sensor.after_stage(path[-1], self._settings.sensor_gaps, noise),
            on_board=_ON_BOARD * before.on_board + STAGE * (rate - physiology.basal),
            glucose=glucose,
            served=served,
            units=STAGE * rate,
        )
        return self._outcome(after)

    def _outcome(self, after: Patients) -> Outcome:
        glucose = after.glucose.clamp(*_SURVIVABLE)
        alive = (glucose != after.glucose).cumsum(dim=1) == 0
        ended = ~alive[:, -1]
        risk = 22.77 * (glucose.log() ** 1.084 - 5.381).square()

        def percent(by_step: Tensor, days: int) -> Tensor:
            return (by_step * alive).sum(dim=1) * (100 * STEP / (DAY * days))

        days = self._settings.days
        measures = {
            "in range": percent((glucose >= 70) & (glucose <= 180), days),
            "below 70": percent(glucose < 70, days),
            "below 54": percent(glucose < 54, days),
            "ended": ended,
        }
        reward = percent((1 - risk / _WORST_RISK).relu(), days=1)
        return Outcome(reward, ended=ended, hidden=after, measures=measures)

    def rule(self, state: Observation) -> Tensor:
        is_refined = self._settings.oracle == "refined"
        return rules.dose_of(rules.refined if is_refined else rules.tuned, state)

    def source_behavior(self, state: Observation) -> TruncatedNormal:
        return rules.logged(rules.basal_bolus, state)

    def reference_policies(self) -> Mapping[str, Policy]:
        return {
            "basal-bolus": RulePolicy(rules.basal_bolus),
            "tuned": RulePolicy(rules.tuned),
            "refined": RulePolicy(rules.refined),
            "cautious": RulePolicy(rules.cautious, noisy=True),
        }


PROBLEM = Problem(
    Glucose,
    {"glucose": Preset("Insulin every 30 minutes for a day with type 1 diabetes", patients=200)},
    "The UVA/Padova model of Dalla Man, Rizza and Cobelli (2007) and Kovatchev et al. (2009). Its "
    "form, meals, sensor and the statistics of its patients are those of Jinyu Xie's simglucose",
    GlucoseSettings,
    fixed={"covariates": len(Chart._fields)},
    references={
        "basal-bolus": "On glucose: the standard of care, without the log's noise",
        "tuned": "On glucose: a tuned linear rule, which is its default oracle",
        "refined": "On glucose: the strongest rule that is known, which also reads the weight",
        "cautious": "On glucose: a noisy rule that gives too little, to log with",
    },
    picture=glucose_picture.draw,
)
