"""A table that gives away the future, or contradicts its own flags, stops an analysis."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

from stagewise.core import StagewiseError
from stagewise.evaluation import analyze
from stagewise.offline_data import read_cohort

pytestmark = pytest.mark.usefixtures("undrawn", "small_models")
PERIODS = {"id": "id", "stage": "period", "treatment": "drug", "event": "died"}


def analysed(frame, **options):
    return analyze(read_cohort(frame, **options), ["q-learning"])


def person_periods(patients=500):
    """Loss is at random, and the drug halves the hazard."""
    rng = np.random.default_rng(0)
    drug, lost = rng.integers(2, size=(patients, 3)), rng.random((patients, 3)) < 0.25
    died = rng.random((patients, 3)) < 0.2 - 0.1 * drug
    over = (died | lost).cumsum(axis=1) - (died | lost) > 0
    who, period = (~over).nonzero()
    age = rng.normal(50, 9, patients).round()[who]
    columns = {"id": who, "period": period, "age": age, "drug": drug[~over]}
    frame = pd.DataFrame(columns | {"died": 1 * died[~over], "seen": 1 * ~(lost & ~died)[~over]})
    return frame, frame.groupby("id"), rng


@pytest.mark.parametrize(
    "leak",
    [
        lambda frame, by_id, rng: by_id["period"].transform("max"),
        lambda frame, by_id, rng: 30 * by_id["period"].transform("max") + frame["id"] % 29,
        lambda frame, by_id, rng: by_id["period"].transform("max") - frame["period"],
        lambda frame, by_id, rng: by_id["died"].transform("max").map({0: "home", 1: "morgue"}),
    ],
)
def test_a_column_that_tells_a_patient_s_end_is_named(leak):
    frame, by_id, rng = person_periods()
    frame.insert(2, "exit", leak(frame, by_id, rng))
    with pytest.raises(StagewiseError, match=r"read off exit,.*--known-from exit=never"):
        analysed(frame, **PERIODS, covariates=["age", "exit"])


def test_the_remedy_gives_the_table_s_risk_and_a_blurred_end_is_named_by_its_effect():
    frame, by_id, rng = person_periods(900)
    blur = rng.normal(0, 0.3, 900)[frame["id"]]
    frame.insert(2, "exit", by_id["period"].transform("max") + blur)
    frame = frame.drop(columns="seen")
    with pytest.raises(StagewiseError, match=r"where the table gives.*exit tells best"):
        analysed(frame, **PERIODS)
    found = analysed(frame, **PERIODS, known_from={"exit": "never"})
    risk = 1 - (1 - frame.groupby("period")["died"].mean()).prod()
    assert found.summary["dr"][0] == pytest.approx(risk, abs=0.02)


def trial(patients=300):
    rng = np.random.default_rng(1)
    frame = pd.DataFrame(rng.normal(size=(patients, 3)), columns=["age", "before", "bmi"])
    return frame.assign(drug=rng.integers(2, size=patients)), rng


@pytest.mark.parametrize(
    "leak",
    [
        lambda alive, rng: 9.5 * alive,
        lambda alive, rng: alive * 5 + 4.9 * rng.random(len(alive)),
        lambda alive, rng: np.where(alive, np.nan, rng.normal(size=len(alive))),
    ],
)
def test_a_column_that_tells_the_outcome_in_any_shape_is_named(leak):
    frame, rng = trial()
    frame["alive"] = 1 * (rng.random(300) < 0.6)
    frame.insert(1, "years", leak(frame["alive"], rng))
    with pytest.raises(StagewiseError, match="The outcome can be read off years,"):
        analysed(frame, treatment="drug", outcome="alive", covariates=["age", "years"])


def test_columns_that_add_up_to_the_outcome_are_named_and_may_be_vouched_for():
    frame, rng = trial()
    frame["y"] = frame["before"] - frame["bmi"] + 0.1 * frame["drug"] + rng.normal(0, 0.05, 300)
    with pytest.raises(StagewiseError, match="read off before, bmi,"):
        analysed(frame, treatment="drug", outcome="y")
    found = analysed(frame, treatment="drug", outcome="y", known_from={"before": 1, "bmi": 1})
    assert found.pairs["difference"][0] == pytest.approx(0.1, abs=0.03)


def test_a_flag_of_being_still_observed_is_not_taken_for_one_of_being_lost():
    frame, by_id, _ = person_periods()
    with pytest.raises(StagewiseError, match="--censored seen=0"):
        read_cohort(frame, **PERIODS, censored="seen")
    lost = (by_id["seen"].min() == 0) & (by_id["period"].max() < 2)
    cohort = read_cohort(frame, **PERIODS, censored="seen=0")
    assert cohort.account.censored == cohort.censored.sum() == lost.sum()


def test_a_partly_missing_confounder_leaves_no_conclusion():
    frame, rng = trial(600)
    frame["drug"] = 1 * (rng.random(600) < expit(1.5 * frame["age"]))
    frame["y"] = 2 * frame["age"] + rng.normal(size=600)
    frame["age"] = frame["age"].mask(rng.random(600) < 0.4)
    found = analysed(frame, treatment="drug", outcome="y")
    assert found.best is None and "depends on age, which is partly missing" in found.conclusion


@pytest.mark.parametrize("minimize", [False, True])
def test_no_change_takes_a_risk_beyond_0_or_1(minimize):
    frame, rng = trial(60)
    frame["y"] = 1 * (rng.random(60) < 0.15 * frame["drug"])
    found = analysed(frame, treatment="drug", outcome="y", minimize=minimize)
    risks = found.summary["dr"][0] + found.summary[["change_low", "change", "change_high"]][1:]
    assert risks.min(axis=None) == pytest.approx(0) and risks.max(axis=None) <= 1
