"""Where a table leaves a question open and the answer depends on it, no conclusion is drawn."""

import re

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

from stagewise.agents import QLearning, load_policy
from stagewise.evaluation import analyze, recommend_table
from stagewise.offline_data import read_cohort, read_table

pytestmark = pytest.mark.usefixtures("small_models")
NAMES = {"treatment": "a", "outcome": "y"}
LONG = NAMES | {"id": "id", "stage": "visit"}


def analysed(frame, **options):
    return analyze(read_cohort(pd.DataFrame(frame), **options), ["q-learning"])


def values(found):
    return found.summary.set_index("regime")["dr"]


def effect(found):
    return values(found)["always 1"] - values(found)["always 0"]


def test_a_second_endpoint_is_asked_about_although_it_cancels_a_confounder():
    rng = np.random.default_rng(0)
    frail, noise, more = rng.normal(size=(3, 1500))
    a = 1 * (rng.random(1500) < expit(frail))
    frame = {"a": a, "frail": frail, "m": a + noise, "y": a + noise - 1.2 * frail + more}
    found = analysed(frame, **NAMES)
    unadjusted = analysed(frame, **NAMES, known_from={"frail": "never", "m": "never"})
    assert abs(effect(found)) < 0.2 and abs(effect(unadjusted)) < 0.2
    assert found.unsettled[0].about == "when frail, m were measured" and found.best is None
    settled = analysed(frame, **NAMES, known_from={"frail": 1, "m": "never"})
    assert effect(settled) == pytest.approx(1, abs=0.25) and not settled.unsettled


def test_both_figures_are_those_that_the_flags_then_give():
    rng = np.random.default_rng(1)
    a, noise = rng.integers(0, 2, 500), rng.normal(size=(2, 500))
    frame = {"a": a, "m": a + noise[0], "y": 50 + 2 * (a + noise[0]) + noise[1]}
    (question,) = analysed(frame, **NAMES, minimize=True).unsettled
    regime = question.text.split('"')[1]
    for known, said in zip(
        (1, "never"), re.findall(r"is (-?[\d.]*\d)", question.text), strict=True
    ):
        found = analysed(frame, **NAMES, minimize=True, known_from={"m": known})
        change = found.summary.set_index("regime")["change"][regime]
        assert float(said) == pytest.approx(change, abs=0.01)


def test_a_side_effect_that_looks_like_a_design_is_asked_about():
    rng = np.random.default_rng(2)
    a = rng.integers(0, 2, 600)
    rash = a * (rng.random(600) < 0.5)
    frame = {"a": a, "rash": rash, "y": -3.0 * rash + rng.normal(size=600)}
    assert analysed(frame, **NAMES).unsettled[0].flags[1] == "--known-from rash=never"
    assert effect(analysed(frame, **NAMES, known_from={"rash": "never"})) < -1.2


def test_a_name_alone_does_not_drop_a_confounder():
    rng = np.random.default_rng(3)
    x = rng.normal(size=600)
    frame = {"post_code": x, "a": 1 * (rng.random(600) < expit(x)), "y": x + rng.normal(size=600)}
    assert analysed(frame, **NAMES).unsettled[0].flags[1] == "--known-from post_code=1"


def periods(patients=800):
    """A hazard of 0.2 under either arm. The study closes early for most of the treated."""
    rng, rows = np.random.default_rng(4), []
    for patient in range(patients):
        a = patient % 2
        for visit in range(1, 1 + (4 if rng.random() < 0.9 - 0.6 * a else rng.integers(1, 4))):
            died = rng.random() < 0.2
            lost = not died and rng.random() < 0.04
            rows.append((patient, visit, a, int(died), int(lost)))
            if died or lost:
                break
    return pd.DataFrame(rows, columns=["id", "visit", "a", "y", "lost"])


@pytest.mark.parametrize("kind", ["event", "repeated", "sum"])
def test_early_ends_that_may_be_censoring_are_asked_about(kind):
    frame, options, truth = periods(), {"event": "y", "censored": "lost"}, 1 - 0.8**4
    if kind == "repeated":
        frame, options = frame.assign(y=frame.groupby("id")["y"].transform("max")), {}
    if kind == "sum":  # those who died stay in the table, and each stage pays 1
        everyone = frame.query("y == 1").merge(pd.Series([1, 2, 3, 4], name="all"), how="cross")
        later = everyone.query("all > visit").assign(visit=lambda own: own.pop("all"))
        frame = pd.concat([frame, later])[["id", "visit", "a"]].assign(y=1.0)
        frame["y"] += np.random.default_rng(0).normal(0, 0.3, len(frame))
        options, truth = {"per_stage": True}, 4
    found = analysed(frame, **LONG, **options)
    assert found.unsettled[0].flags == ("--early-ends complete", "--early-ends censored")
    assert found.best is None and effect(found) < -0.1
    settled = analysed(frame, **LONG, **options, early_ends="censored")
    assert values(settled).to_numpy() == pytest.approx(truth, abs=0.08)
    assert not settled.unsettled
    assert not read_cohort(frame, **LONG, **options, early_ends="complete").questions


def test_a_regime_that_ends_at_once_draws_no_question_and_no_caution_of_later_stages():
    rng, rows = np.random.default_rng(5), []
    for episode in range(500):
        for visit in range(3):
            rows.append((episode, visit, a := int(rng.integers(2)), 1 - a + rng.normal()))
            if a == 0 or rng.random() < 0.5:
                break
    frame = pd.DataFrame(rows, columns=["id", "visit", "a", "y"])
    frame.loc[frame["visit"] == 2, "a"] = 1
    found = analysed(frame, **LONG, per_stage=True)
    assert found.best in ("always 0", "q-learning") and not found.unsettled
    assert values(found)["always 0"] == pytest.approx(1, abs=0.2)
    assert not any("always 0" in caution for caution in found.cautions)


def test_a_saved_policy_reads_values_as_known_from_the_next_stage(tmp_path):
    rng = np.random.default_rng(6)
    (a1, a2), x = rng.integers(0, 2, (2, 300)), rng.normal(size=(3, 300))
    frame = {"x0": x[0], "a1": a1, "x1": x[1], "a2": a2, "x2": x[2], "y": x[1] * a2}
    QLearning().fit(read_table(pd.DataFrame(frame), **NAMES)).save(tmp_path / "policy")
    new = pd.DataFrame({"x0": 0.0, "a1": [0, 0, None], "x1": [2, -2, None]})
    found = recommend_table(load_policy(tmp_path / "policy"), new)
    assert found.query("stage == '2'")["recommended"].tolist() == ["1", "0"] and len(found) == 5


def test_a_second_time_to_an_event_is_no_covariate_wherever_it_stands():
    rng = np.random.default_rng(7)
    a, end = rng.integers(0, 2, 600), rng.uniform(10, 40, 600)
    first = rng.exponential(10 + 10 * a)
    second = first + rng.exponential(4, 600)
    frame = {"t": np.minimum(first, end), "s": 1 * (first <= end), "a": a}
    frame |= {"y": np.minimum(second, end), "died": 1 * (second <= end)}
    found = analysed(frame, **NAMES, event="died", until=20)
    assert found.unsettled[0].flags == ("--known-from s=1", "--known-from s=never")
