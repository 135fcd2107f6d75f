"""A study takes any ordinary Python form of a number, a list or a class."""

import collections
import decimal
import enum
import fractions
import functools
import itertools
import types

import numpy as np
import pandas as pd
import pytest
import torch
import warm
from outside_problems import Ward

from stagewise.agents import SAL
from stagewise.core import Policy, StagewiseError
from stagewise.envs import Dynamics, Scenario
from stagewise.evaluation import Study, benchmark

pytestmark = pytest.mark.usefixtures("undrawn")
PLAIN = {
    "horizon": [2, 3],
    "patients": 100,
    "dropout": 0.1,
    "shared": True,
    "feedback": "stage",
    "seeds": 2,
    "agents": ["sal", "random"],
    "options": {"sal": {"ridge": [0.1, 2.0], "steps": 3}},
}
Feedback = enum.Enum("Feedback", {"STAGE": "stage"})


@pytest.mark.parametrize(
    "changes",
    [
        {"horizon": collections.UserList([2, 3]), "agents": collections.deque(["sal", "random"])},
        {"horizon": range(2, 4), "agents": dict.fromkeys(["sal", "random"]).keys()},
        {"horizon": np.arange(2, 4), "agents": np.array(["sal", "random"])},
        {"horizon": np.linspace(2, 3, 2), "patients": 1e2, "seeds": 2.0},
        {"horizon": torch.tensor([2, 3]), "dropout": torch.tensor(0.1)},
        {"horizon": pd.Series([2, 3]), "agents": pd.Index(["sal", "random"])},
        {"horizon": {3, 2}, "feedback": Feedback.STAGE},
        {"horizon": (stages for stages in (2, 3)), "dropout": decimal.Decimal("0.1")},
        {"patients": np.int64(100), "dropout": np.float32(0.1), "shared": np.True_},
        {"patients": np.array(100), "dropout": fractions.Fraction(1, 10), "seeds": np.int32(2)},
        {"options": collections.UserDict(sal={"ridge": np.array([0.1, 2]), "steps": np.int8(3)})},
        {"grid": (types.MappingProxyType({"horizon": (2, 3)}),), "horizon": 5},
        {
            "agents": [functools.partial(SAL, steps=3), "random"],
            "options": {"sal": {"ridge": [0.1, 2.0]}},
        },
    ],
)
def test_each_form_gives_the_runs_of_the_plain_one(changes):
    def as_sent(study):
        return [
            (plan.label, plan.entrant.options, plan.cell.key, plan.seed)
            for plan in study._design.plans()
        ]

    study = Study(**PLAIN | changes)
    assert as_sent(study) == as_sent(study.replace(name="again")) == as_sent(Study(**PLAIN))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"patients": 100.5}, "whole number"),
        ({"horizon": itertools.count(1)}, "limited to"),
        ({"scenario": 3}, "a name, a class or an instance"),
        ({"scenario": SAL}, "is no scenario"),
        ({"grid": [{"seeds": 2}]}, "cannot be in a grid"),
    ],
)
def test_what_is_none_of_them_is_refused(changes, message):
    with pytest.raises(StagewiseError, match=message):
        Study(**changes)


def test_a_scenario_or_an_importable_class_stands_for_its_name_and_settings():
    given = Study(scenario=[Scenario.preset("smooth", horizon=2), Scenario.preset("sepsis")])
    assert (
        given.cells
        == Study(grid=[{"scenario": "smooth", "horizon": 2}, {"scenario": "sepsis"}]).cells
    )
    assert (
        Study(scenario=Ward, effect=2.0).cells
        == Study(scenario="outside_problems:Ward", effect=2.0).cells
    )


def clinic_paying(bonus):
    class Clinic(Dynamics):
        horizon, covariates, arms = 2, 1, 2

        def __init__(self, effect=1.0):
            self.effect = effect

        def rule(self, state):
            return torch.ones(len(state), dtype=torch.long)

        def reward(self, state, action, best, noise):
            return self.effect * action.float() + bonus

        def transition(self, state, action, noise):
            return noise.normal(len(state), 1)

    return Clinic


def test_local_classes_and_instances_are_run_as_scenarios_and_behaviours(tmp_path):
    class Mostly(Policy):
        def act(self, observation, memory):
            return torch.tensor([0.0, 1.0]).expand(len(observation), 2), None

    clinic = clinic_paying(0)
    grids = [{"scenario": clinic, "effect": 2.0}, {"scenario": [clinic(3.0), clinic(4.0)]}]
    study = Study(grid=grids, behavior=Mostly, agents=["behavior"], seeds=1, eval_patients=20)
    runs = benchmark(study, tmp_path)
    assert list(runs["value"]) == [4, 6, 8] and runs["problem"].nunique() == 3
    assert study.replace(seeds=1).cells == study.cells  # so the folder can be resumed
    changed = study.replace(grid=[grids[0] | {"scenario": clinic_paying(1)}, grids[1]])
    with pytest.warns(UserWarning, match="Your code has changed since 1 stored runs"):
        benchmark(changed, tmp_path)
    with pytest.raises(StagewiseError, match="Two scenarios are called"):
        Study(scenario=[clinic, clinic_paying(1)])


def test_so_is_a_class_of_the_main_script(tmp_path):
    (tmp_path / "script.py").write_text(
        "import outside_problems\nfrom stagewise.evaluation import Study, benchmark\n"
        "class Mine(outside_problems.Ward):\n    pass\n"
        "study = Study(scenario=[Mine, '__main__:Mine'], agents='oracle', seeds=1)\n"
        "import stagewise.core.pages.page as page\npage.Section.add_plot = print\n"
        "print(benchmark(study, 'out')[['scenario', 'score']].values.tolist())\n"
    )
    assert "[['__main__:Mine', 100.0]]" in warm.run_script(tmp_path / "script.py", tmp_path)
