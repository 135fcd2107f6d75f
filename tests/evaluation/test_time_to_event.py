"""Analyses of censored times, person-period tables, and outcomes that add up."""

import numpy as np
import pandas as pd
import pytest
from lifelines import KaplanMeierFitter
from lifelines.utils import restricted_mean_survival_time
from scipy.special import expit

from stagewise.core import StagewiseError
from stagewise.evaluation import analyze
from stagewise.offline_data import read_cohort

pytestmark = pytest.mark.usefixtures("small_models")
TIMES = {"treatment": "drug", "outcome": "time"}
PERIODS = {"id": "id", "stage": "period", "treatment": "drug", "outcome": "died"}


def values(frame, **options):
    found = analyze(read_cohort(frame, **options), ["q-learning"])
    return found.summary.set_index("regime")["dr"]


def follow(death, lost, **columns):
    return pd.DataFrame(columns | {"time": np.minimum(death, lost), "status": 1 * (death <= lost)})


def trial(patients=1500):
    rng = np.random.default_rng(0)
    x, drug = rng.normal(size=patients), rng.integers(0, 2, patients)
    death = 10 * rng.weibull(1.5, patients) * np.exp(0.3 * drug)
    return follow(death, rng.uniform(0, np.where(drug, 14, 40)), x=x, drug=drug)


def test_a_trial_s_restricted_means_and_risks_are_kaplan_meier_s():
    frame = trial()
    means = values(frame, **TIMES, event="status", until=10)
    risks = values(frame, **TIMES, event="status", until=10, risk=True)
    for arm, own in frame.groupby("drug"):
        curve = KaplanMeierFitter().fit(own["time"], own["status"])
        expected = restricted_mean_survival_time(curve, t=10)
        assert means[f"always {arm}"] == pytest.approx(expected, abs=0.05)
        assert risks[f"always {arm}"] == pytest.approx(1 - curve.predict(10), abs=0.01)
    assert risks["q-learning"] < risks["always 0"] and means["q-learning"] > means["always 0"]


def test_censoring_that_depends_on_covariates_and_treatment_is_weighted_for():
    rng = np.random.default_rng(1)
    x = rng.normal(size=6000)
    drug = 1 * (rng.random(6000) < expit(0.5 * x))
    death = rng.exponential(10 * np.exp(0.4 * drug - 0.9 * x))
    lost = rng.exponential(25 * np.exp(-0.7 * x - 0.8 * drug))
    found = values(follow(death, lost, x=x, drug=drug), **TIMES, event="status", until=8)
    for arm in (0, 1):
        scale = 10 * np.exp(0.4 * arm - 0.9 * x)
        truth = np.mean(scale * (1 - np.exp(-8 / scale)))
        assert found[f"always {arm}"] == pytest.approx(truth, abs=0.15)


def test_a_second_treatment_counts_only_for_those_who_lived_to_get_it():
    rng = np.random.default_rng(2)
    first, second = rng.integers(0, 2, (2, 4000))
    early, late = rng.exponential([8 + 8 * first, 4 + 8 * second])
    death, lost = np.where(early < 3, early, 3 + late), rng.uniform(0, 20, 4000)
    reached = np.minimum(death, lost) > 3
    frame = follow(death, lost, drug1=first, drug2=np.where(reached, second, np.nan))
    with pytest.raises(StagewiseError, match="Pass --time"):
        read_cohort(frame, **TIMES, event="status", until=9)
    found = values(frame, **TIMES, event="status", until=9, time="0,3")
    for name, (a, b) in {"always 0": (8, 4), "always 1": (16, 12), "1 then 0": (16, 4)}.items():
        truth = a * (1 - np.exp(-3 / a)) + np.exp(-3 / a) * b * (1 - np.exp(-6 / b))
        assert found[name] == pytest.approx(truth, abs=0.25)


def person_periods(patients):
    """A hazard of 0.05 in each of four periods. Almost half of the treated leave after each."""
    rng, rows = np.random.default_rng(3), []
    for patient in range(patients):
        drug = patient % 2
        for period in (1, 2, 3, 4):
            died = rng.random() < 0.05
            left = not died and period < 4 and rng.random() < (0.4 if drug else 0.02)
            rows.append((patient, period, drug, int(died), int(left)))
            if died or left:
                break
    return pd.DataFrame(rows, columns=["id", "period", "drug", "died", "left"])


@pytest.mark.parametrize("flag", [{}, {"censored": "left"}], ids=["inferred", "flagged"])
def test_a_person_period_table_gives_the_product_limit_risk(flag):
    frame = person_periods(1000)
    found = values(frame, **PERIODS, event="died", **flag)
    hazards = frame.groupby(["drug", "period"])["died"].mean()
    for arm in (0, 1):
        assert found[f"always {arm}"] == pytest.approx(1 - (1 - hazards[arm]).prod(), abs=0.01)
    assert set(found.index) == {"observed care", "q-learning", "always 0", "always 1"}


def test_an_earlier_end_counts_only_the_events_by_then():
    frame = person_periods(300)
    cohort = read_cohort(frame, **PERIODS, event="died", until=2)
    assert cohort.outcome.sum() == frame.query("period <= 2")["died"].sum()
    assert cohort.censored.sum() == frame.query("period == 1")["left"].sum()
    assert cohort.layout.minimize and "by period 2" in cohort.measure


def test_outcomes_of_each_stage_add_up_in_long_and_wide_tables():
    rng = np.random.default_rng(4)
    (a1, a2), (y1, y2) = rng.integers(0, 2, (2, 60)), rng.normal(size=(2, 60))
    wide = pd.DataFrame({"id": range(60), "a1": a1, "y1": y1, "a2": a2, "y2": y2})
    long = pd.wide_to_long(wide, ["a", "y"], "id", "visit").reset_index()
    names = {"id": "id", "treatment": "a", "outcome": "y"}
    with pytest.raises(StagewiseError, match="pass --per-stage"):
        read_cohort(long, stage="visit", **names)
    for frame, more in ((wide, {}), (long, {"stage": "visit"})):
        assert read_cohort(frame, per_stage=True, **names, **more).outcome == pytest.approx(y1 + y2)


@pytest.mark.parametrize("names", [("time", "status"), ("v7", "v8"), ("zeit", "tot")])
def test_a_time_beside_its_status_stops_whatever_they_are_called(names):
    frame = trial(300).rename(columns=dict(zip(("time", "status"), names, strict=True)))
    with pytest.raises(StagewiseError, match=f"Add --event {names[1]}"):
        read_cohort(frame, treatment="drug", outcome=names[0])
    assert read_cohort(frame, treatment="drug", outcome=names[0], uncensored=True).censored is None


def test_an_event_flag_on_last_rows_stops():
    with pytest.raises(StagewiseError, match="Add --event died"):
        read_cohort(person_periods(100), **PERIODS)


def test_any_coding_of_the_status_gives_the_same_cohort():
    frame = trial(200)
    expected = read_cohort(frame, **TIMES, event="status", until=10).censored
    codings = [
        (frame["status"] + 1, {"event": "status=2"}),
        (frame["status"].map({0: "No", 1: "Yes"}), {"event": "status"}),
        (1 - frame["status"], {"censored": "status"}),
    ]
    for status, flag in codings:
        found = read_cohort(frame.assign(status=status), **TIMES, **flag, until=10)
        assert (found.censored == expected).all()
    with pytest.raises(StagewiseError, match="as in --event status=2"):
        read_cohort(frame.assign(status=frame["status"] + 1), **TIMES, event="status")


def test_an_end_beyond_an_arm_s_follow_up_is_refused():
    with pytest.raises(StagewiseError, match="until=30 is too late"):
        read_cohort(trial(200), **TIMES, event="status", until=30)
