"""A researcher's own problem gives the right number or a clear error."""

import dataclasses
import random

import gymnasium as gym
import numpy as np
import pytest
import torch
from helpers import Messy, always
from outside_problems import Frail, Ladder, Ward, random_tables

from stagewise.core import DynamicsError, Noise, Policy, StagewiseError
from stagewise.envs import (
    Dynamics,
    Outcome,
    Scenario,
    Simulator,
    TabularDynamics,
    check_dynamics,
    presets,
)
from stagewise.evaluation import Study, evaluate
from stagewise.offline_data import collect


class Sound(Dynamics):
    """Treatment 1 pays the first covariate now, and `later` at the next stage."""

    horizon, covariates, exact, later = 3, 2, True, 0.5

    def q_star(self, state):
        gain, left = state.covariates[:, 0], self.horizon - 1 - state.stage
        ahead = sum(self.mean_gain(self.later * (k < left)) for k in range(1, left + 1))
        now = self.later * (state.last_action == 1) + ahead
        return torch.stack([now, now + gain + self.later * (left > 0)], dim=1)

    def mean_gain(self, shift):
        normal = torch.distributions.Normal(0.0, 1.0)
        return float(
            shift * normal.cdf(torch.tensor(shift)) + normal.log_prob(torch.tensor(shift)).exp()
        )

    def reward(self, state, action, best, noise):
        paid = action * state.covariates[:, 0] + self.later * (state.last_action == 1)
        return paid + self.error(len(state), noise)

    def error(self, patients, noise):
        return noise.normal(patients)

    def transition(self, state, action, noise):
        return noise.normal(len(state), 2)


def variant(**methods):
    return type("Mine", (Sound,), methods)()


def edits(part):
    def transition(self, state, action, noise):
        {"covariates": state.covariates, "last": state.last_action, "action": action}[part].zero_()
        return noise.normal(len(state), 2)

    return variant(transition=transition)


def reuses_a_buffer():
    def transition(self, state, action, noise):
        if len(getattr(self, "buffer", ())) != len(state):
            self.buffer = torch.empty(len(state), 2)
        return self.buffer.copy_(noise.normal(len(state), 2))

    return variant(transition=transition)


class KeepsPatients(Sound):
    """The hidden state as one would write it without `initial_hidden`."""

    def initial(self, patients, noise):
        self.luck = noise.normal(patients)
        return noise.normal(patients, 2)

    def error(self, patients, noise):
        return self.luck

    def rule(self, state):
        return super().rule(state) + 0 * self.luck.long()


class OwnGenerator(Sound):
    def __init__(self):
        self.rng = np.random.default_rng(0)

    def error(self, patients, noise):
        return torch.from_numpy(self.rng.normal(size=patients))


def only_treated_draw(self, state, action, noise):
    after = state.covariates.clone()
    after[action == 1] = noise.normal(int(action.sum()), 2)
    return after


def shares_out_noise(self, state, action, noise):
    """It draws the same amount, but who gets which draw depends on the others' treatments."""
    return noise.normal(len(state), 2)[action.argsort(stable=True)]


GLOBAL = {
    "torch": lambda self, n, noise: torch.randn(n),
    "numpy": lambda self, n, noise: torch.from_numpy(np.random.normal(size=n)),
    "python": lambda self, n, noise: torch.tensor([random.gauss(0, 1) for _ in range(n)]),
}


def off_by(error):
    return variant(q_star=lambda self, state: Sound.q_star(self, state) + error(state))


def gain_is_off(state, by):
    return torch.stack([0 * by, by], dim=1)


@pytest.mark.parametrize("preset", presets())
def test_every_preset_passes_the_check(preset, monkeypatch):
    monkeypatch.setattr("stagewise.envs.problems.chemo._STEPS", 120)
    monkeypatch.setattr("stagewise.envs.problems.glucose.GlucoseSettings.horizon", 12)
    check_dynamics(Scenario.preset(preset, hold=20) if preset == "chemo" else preset)


@pytest.mark.parametrize(
    "dynamics", [Sound, Frail(), Ladder(), Messy(), Simulator(Ward()), reuses_a_buffer()]
)
def test_sound_problems_pass(dynamics):
    check_dynamics(dynamics)


def test_a_rare_catastrophe_is_no_false_alarm():
    def error(self, patients, noise):
        return 0.01 - 1000 * (noise.uniform(patients) < 1e-5)

    check_dynamics(variant(error=error))


@pytest.mark.parametrize(
    ("dynamics", "named"),
    [
        *((variant(error=draw), "repeatable.*global generator") for draw in GLOBAL.values()),
        (OwnGenerator(), "repeatable.*same noise gave other"),
        *(
            (edits(part), "state_untouched.*transition")
            for part in ("covariates", "last", "action")
        ),
        (KeepsPatients(), "stateless.*initial_hidden"),
        (variant(transition=only_treated_draw), "same_noise.*more noise"),
        (variant(transition=shares_out_noise), "same_noise.*another's"),
        (off_by(lambda s: gain_is_off(s, 0 * s.covariates[:, 0] + 0.1)), "bellman.*stage"),
        (off_by(lambda s: (s.stage == 2) * 0.1), "bellman.*stage 2"),
        (
            off_by(lambda s: 0.3 * s.covariates.prod(dim=1, keepdim=True) * (s.stage == 0)),
            "bellman.*stage 1",
        ),
        (off_by(lambda s: torch.nan), "bellman.*NaN"),
        (variant(rule=lambda self, s: s.covariates[:, 0] > 0), "bellman.*does not maximise"),
    ],
)
def test_each_mistake_is_named(dynamics, named):
    with pytest.raises(DynamicsError, match=named):
        check_dynamics(dynamics)


def test_a_check_can_be_skipped_and_a_study_runs_them_all():
    check_dynamics(off_by(lambda state: 1.0), skip=["bellman"])
    with pytest.raises(DynamicsError, match="WrongQ fails the check bellman"):
        Study(scenario="outside_problems:WrongQ")


@pytest.mark.parametrize(
    "dynamics", [*map(edits, ("covariates", "last", "action")), reuses_a_buffer()]
)
def test_edits_in_place_change_no_log_and_no_score(dynamics):
    mine, sound = Simulator(dynamics), Simulator(Sound())
    assert collect(mine, 100) == collect(sound, 100)
    assert evaluate(always(1), mine, 500) == evaluate(always(1), sound, 500)


@pytest.mark.parametrize("draw", GLOBAL.values(), ids=GLOBAL)
def test_a_global_generator_is_seeded_and_left_as_it_was(draw):
    problem, before = Simulator(variant(error=draw)), (torch.get_rng_state(), random.getstate())
    first, again, other = (collect(problem, 200, seed=seed) for seed in (1, 1, 2))
    assert first == again != other and first.rewards[:, 0].std() > 1
    result = evaluate(problem.oracle, problem, 1000)
    assert result.value == result.oracle_value and result.score == 100
    assert before[0].equal(torch.get_rng_state()) and before[1] == random.getstate()


def test_patients_kept_on_self_survive_threads_and_reach_the_oracle():
    problem, results = Simulator(KeepsPatients()), []
    for threads in (4, 1):
        torch.set_num_threads(threads)
        results.append(evaluate(problem.oracle, problem, 70_000))
    assert results[0] == results[1] and results[0].score == 100


def test_dynamics_that_do_not_repeat_are_refused_also_if_they_drift_late():
    def error(self, patients, noise):
        self.seen = getattr(self, "seen", 0) + patients
        return noise.normal(patients) + (self.seen > 2000)

    for use in (
        lambda problem: collect(problem, 1000),
        lambda problem: evaluate(always(1), problem),
    ):
        for dynamics in (OwnGenerator(), variant(error=error)):
            with pytest.raises(DynamicsError, match="does not repeat"):
                use(Simulator(dynamics))


@pytest.mark.parametrize(
    "dynamics",
    [
        variant(q_star=lambda self, s: gain_is_off(s, s.covariates[:, 0])),
        variant(q_star=Dynamics.q_star, rule=lambda self, s: s.covariates[:, 0] > 2),
        variant(rule=lambda self, s: s.covariates[:, 0] > 0),
    ],
)
def test_a_false_claim_of_exactness_gives_way_to_the_returns(dynamics):
    with pytest.warns(UserWarning, match="returns contradict"):
        result = evaluate(always(1), Simulator(dynamics), 20_000)
    gap = result.oracle_value - result.random_value
    # Against a rule that is below chance, a better policy would have a lower score, so it has none.
    score = 100 * (result.value - result.random_value) / gap if gap > 0 else np.nan
    assert result.score == pytest.approx(score, abs=1e-3, nan_ok=True)
    assert (result.oracle, result.decision_regret) == ("reference", None)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("patients", [1, 2, 10, 1000])
def test_a_true_claim_stands_at_any_size(patients):
    for seed in range(5):
        assert evaluate(always(1), Simulator(Sound()), patients, seed).oracle == "exact"


@pytest.mark.parametrize(
    ("make", "name", "value"),
    [
        (Sound, "later", 2.0),
        (Sound, "horizon", 5),
        (Ward, "horizon", 6),
        (Ladder, "unobserved_columns", [1]),
    ],
)
def test_a_change_between_calls_counts(make, name, value):
    problem, fresh = Simulator(make()), make()
    before = evaluate(always(1), problem, 500)
    for dynamics in (problem.dynamics, fresh):
        setattr(dynamics, name, value)
    assert evaluate(always(1), problem, 500) == evaluate(always(1), Simulator(fresh), 500)
    assert collect(problem, 50) == collect(Simulator(fresh), 50)
    assert name == "unobserved_columns" or evaluate(always(1), problem, 500) != before


def test_and_so_does_one_to_tables_or_to_a_built_in_problem():
    tables, paper = Simulator(TabularDynamics(**random_tables(0), horizon=3)), Simulator("smooth")
    for problem in (tables, paper):
        evaluate(always(1), problem, 500)
    tables.dynamics.horizon = 2
    paper.dynamics.base *= 50
    for problem in (tables, paper):
        result = evaluate(problem.oracle, problem, 500)
        assert result.value == result.oracle_value
    assert (
        evaluate(always(1), tables).regret
        == evaluate(always(1), Simulator(TabularDynamics(**random_tables(0), horizon=2))).regret
    )


def test_a_table_s_state_is_looked_up_afresh_when_its_covariates_are_replaced():
    problem = Simulator("sepsis")
    truth = problem.reset(50, Noise(0)).truth
    swapped = dataclasses.replace(truth, covariates=truth.covariates.flip(0))
    assert problem.q_star(swapped).equal(problem.q_star(truth).flip(0))


def test_a_step_holds_the_dynamics_own_outcome():
    problem = Simulator("sepsis")
    step = problem.step(problem.reset(5, noise := Noise(0)), torch.zeros(5).long(), noise)
    assert step.outcome.reward is step.reward
    assert step.outcome.ended is step.left
    assert step.outcome.measures.keys() == {"death", "discharge", "drugs"}


def test_a_hidden_state_of_mixed_types_reaches_the_dynamics_and_the_privileged_only():
    class Peeks(Policy):
        privileged = True

        def act(self, observation, memory):
            frail = observation.hidden["frail"].clone()
            observation.hidden["frail"].zero_()
            return frail.long(), None

    problem = Simulator(Frail())
    assert evaluate(Peeks(), problem, 500).value == 3 and problem.oracle_kind == "upper bound"
    with pytest.raises(AttributeError, match="hidden"):
        evaluate(lambda seen: seen.hidden, problem, 5)
    env = gym.make_vec("stagewise/DTR-v0", 300, scenario=problem)
    env.reset(seed=0)
    env.step([1] * 300)
    env.reset(options={"reset_mask": np.arange(300) < 100})
    _, rewards, *_, info = env.step(env.oracle_action())
    assert rewards.all() and info["score"].tolist() == [0] * 100 + [1] * 200


@pytest.mark.parametrize(
    ("methods", "named"),
    [
        ({"observe": Dynamics.observe}, "must define observe"),
        ({"initial_hidden": lambda self, n, noise: {"frail": np.zeros(n)}}, "made of tensors"),
        ({"advance": lambda self, s, a, b, n: Outcome(a.float(), s.covariates)}, "hidden=..."),
        ({"advance": lambda self, s, a, b, n: a.float()}, "must return an Outcome"),
        (
            {"advance": lambda self, s, a, b, n: Outcome(a, hidden=s.hidden, measures={"x": 1})},
            "measure 'x'",
        ),
        (
            {
                "advance": lambda self, s, a, b, n: Outcome(
                    a, hidden=s.hidden, measures={"x": a / 0}
                )
            },
            "NaN.*'x'",
        ),
        ({"observe": lambda self, h, t, n: h["frail"][:, None] / 0}, "NaN or infinite covariate"),
    ],
)
def test_a_slip_in_a_declaration_is_named(methods, named):
    with pytest.raises(StagewiseError, match=named):
        evaluate(always(1), Simulator(type("Mine", (Frail,), methods)()), 50)
