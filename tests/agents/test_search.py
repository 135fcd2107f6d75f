"""Search spaces, the trials that are drawn from them, and what a log says of fitted policies."""

import warnings

import numpy as np
import pytest
from helpers import always, simulator
from hypothesis import given
from hypothesis import strategies as st

from stagewise.agents import draw_trials, make_agent
from stagewise.agents.appraisal import Appraiser
from stagewise.agents.registry import AGENTS, agents_with
from stagewise.core import StagewiseError, as_policy
from stagewise.envs import RandomPolicy
from stagewise.evaluation import evaluate
from stagewise.offline_data import collect


class Small:
    search_space = {"depth": [1, 2], "greedy": [False, True]}

    def __init__(self, depth=1, greedy=True, seed=0):
        pass

    def fit(self, data):
        pass


@given(
    low=st.floats(1e-6, 1e3),
    times=st.floats(1.001, 1e4),
    whole=st.integers(-5, 5),
    trials=st.integers(1, 20),
)
def test_trials_keep_to_their_space_and_a_budget_only_adds_to_a_smaller_one(
    low, times, whole, trials
):
    ends = (low, low * times)
    space = {"a": ends, "b": (*ends, "log"), "c": (whole, whole + 3), "d": ["x", None, [1]]}
    first, *drawn = found = draw_trials(space, trials)
    assert first == {} and len(found) == trials and found == draw_trials(space, 25)[:trials]
    for one in drawn:
        assert ends[0] <= one["a"] <= ends[1] and ends[0] <= one["b"] <= ends[1]
        assert one["c"] in range(whole, whole + 4) and type(one["c"]) is int
        assert one["d"] in space["d"]


def test_the_design_spreads_evenly_on_each_scale():
    space = {"a": (-8.0, 8.0), "b": (1e-8, 1.0, "log"), "c": (1, 8), "d": ["x", "x", "x", "y"]}
    drawn = draw_trials(space, 9)[1:]
    a, b, c, d = ([one[name] for one in drawn] for name in space)
    assert sorted(np.floor(np.array(a) / 2)) == list(range(-4, 4))
    assert sorted(np.floor(np.log10(b))) == list(range(-8, 0))
    assert sorted(c) == list(range(1, 9)) and d.count("y") == 2


def test_values_are_plain_and_of_their_option_s_kind():
    class Real(Small):
        search_space = {"rate": (0, 1), "sizes": [(8, 8)], "depth": np.arange(3, 5)}

        def __init__(self, rate=0.5, sizes=(4,), depth=1):
            pass

    for one in draw_trials(Real, 4)[1:]:
        assert 0 < one["rate"] < 1 and one["sizes"] == [8, 8] and type(one["depth"]) is int


def test_no_setting_comes_twice_nor_the_default_again():
    found = draw_trials(Small, 12)
    assert len(found) == 4 and {"depth": 1, "greedy": True} not in found
    assert draw_trials(Small, 12, fixed={"depth": 2}) == [{}, {"greedy": False}]


@pytest.mark.parametrize(
    ("space", "match"),
    [
        ([1, 2], "must be a dict"),
        ({"dept": [1]}, "depth"),
        ({"seed": [1, 2]}, "sets for each run"),
        *[
            ({"depth": values}, "Give a list")
            for values in (
                3,
                [],
                (2, 1),
                (1, 2, 3),
                ("a", "b"),
                (0, 1, "log"),
                [object()],
                (0, np.inf),
            )
        ],
    ],
)
def test_a_wrong_space_is_refused(space, match):
    with pytest.raises(StagewiseError, match=match):
        draw_trials(type("Wrong", (Small,), {"search_space": space}), 3)


@pytest.mark.parametrize("doses", [False, True])
def test_every_built_in_trial_is_a_setting_that_its_agent_takes(doses):
    data = collect(simulator("generated-doses" if doses else "polle"), 5)
    for name in agents_with(**{"doses" if doses else "arms": True}):
        trials = draw_trials(name, 12, doses=doses)
        assert len(trials) == (1 if name == "auto" else 12), name
        for agent in (make_agent(name, **options) for options in trials):
            with warnings.catch_warnings(action="error"):
                getattr(agent, "_check_options", len)(data)


def test_the_spaces_hold_the_textbook_forms():
    for name in agents_with(deep=True, online=False):
        assert True in AGENTS[name].search_space["textbook"], name
    forms = {
        "q-learning": {"regressor_ridge": 0, "pseudo_outcome": "fitted", "calibrate": False},
        "dwols": {"ridge": 0, "calibrate": False},
        "fqi": {"pseudo_outcome": "fitted"},
        "swl": {"history": "lstm", "rule": "mlp", "weighting": "trajectory"},
    }
    for name, form in forms.items():
        assert all(value in AGENTS[name].search_space[key] for key, value in form.items())


@pytest.mark.usefixtures("small_models")
@pytest.mark.parametrize(("preset", "behavior"), [("polle", "uniform"), ("dose", "uniform")])
def test_a_log_orders_policies_as_the_truth_does(preset, behavior):
    problem = simulator(preset)
    data = collect(problem, 1500, behavior)
    policies = [
        make_agent("q-learning").fit(data),
        make_agent("q-learning").fit(data.replace(rewards=-data.rewards, outcome=-data.outcome)),
    ]
    good, bad = (evaluate(policy, problem, 3000, seed=7).value for policy in policies)
    appraiser = Appraiser(data, 0)
    high, low = map(appraiser.value, policies)
    assert abs(high - good) < 0.2 * (good - bad)
    assert low < data.outcome.mean() < high and appraiser.cost(policies[0]) is None


@pytest.mark.usefixtures("small_models")
def test_it_tells_a_cost_under_a_limit():
    problem = simulator("sepsis", horizon=3, limit={"drugs": 2})
    appraiser = Appraiser(collect(problem, 1000, "uniform"), 0)
    truth = evaluate(RandomPolicy(), problem, 4000, seed=7).cost
    assert truth - 0.1 < appraiser.cost(RandomPolicy()) < truth + 0.3


def test_it_is_wary_of_what_the_log_says_little_of(monkeypatch):
    policy, problem = as_policy(always(1)), simulator("polle")
    appraisers = [Appraiser(collect(problem, patients, "uniform"), 0) for patients in (20, 2000)]
    cautious = np.array([one.value(policy) for one in appraisers])
    monkeypatch.setattr("stagewise.agents.appraisal.CAUTION", 0)
    small, large = [one.value(policy) for one in appraisers] - cautious
    assert 5 * large < small < 20 * large  # as the square root of the patients
