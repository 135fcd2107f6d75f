"""An analysis against its table: the account, what would vanish, and the plain figure."""

import dataclasses

import numpy as np
import pandas as pd
import pyreadstat
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from lifelines import KaplanMeierFitter
from lifelines.utils import restricted_mean_survival_time
from scipy.special import expit

from stagewise.core import StagewiseError
from stagewise.evaluation import analyze
from stagewise.offline_data import read_cohort
from stagewise.offline_data.tables import training, treatments

pytestmark = pytest.mark.usefixtures("small_models")
NAMES = {"treatment": "a", "outcome": "y"}
PERIODS = {"id": "id", "stage": "visit", "treatment": "a", "event": "ev"}


def values(cohort):
    return analyze(cohort, ["q-learning"]).summary.set_index("regime")["dr"]


def times(patients=300):
    rng = np.random.default_rng(0)
    death, lost = rng.exponential([10, 20], (patients, 2)).round().T + 1
    columns = {"a": rng.integers(0, 2, patients), "y": np.minimum(death, lost)}
    return pd.DataFrame(columns | {"ev": 1 * (death <= lost)})


def test_the_account_follows_every_patient_and_has_kaplan_meier_s_figure():
    frame = times().assign(w=np.resize([1, 3], 300)).astype({"a": float})
    frame.loc[:9, "a"], frame.loc[10:14, ["y", "ev"]] = np.nan, np.nan
    with pytest.raises(StagewiseError, match=r"10 patients have none.*--drop-untreated"):
        read_cohort(frame, **NAMES, event="ev")
    options = NAMES | {"event": "ev", "until": 12, "weights": "w", "drop_untreated": True}
    account, kept = read_cohort(frame, **options).account, frame[15:]
    assert read_cohort(frame, **options).ids[0] == "16"  # its row in the table
    assert account[:5] == (300, 300, {"patients with no treatment": 10}, 5, 285)
    assert account.treatments == {"0": (kept["a"] == 0).sum(), "1": kept["a"].sum()}
    assert (account.events, account.late_events) == (
        kept["ev"].sum(),
        kept.query("y > 12")["ev"].sum(),
    )
    assert account.censored == len(kept.query("y < 12 and ev == 0"))
    curve = KaplanMeierFitter().fit(kept["y"], kept["ev"], weights=kept["w"])
    assert account.figure == pytest.approx(restricted_mean_survival_time(curve, t=12))
    risk = read_cohort(frame, **options, risk=True).account.figure
    assert risk == pytest.approx(1 - curve.predict(12))


@pytest.mark.parametrize("what", ["the outcome", "the number of events", "number of treatments"])
def test_a_reader_that_loses_something_is_stopped(what, monkeypatch):
    read_outcome, read_labels = training.read_outcome, treatments.read_labels

    def misread(*arguments):
        found = read_outcome(*arguments)
        if found.happened is None:
            return found._replace(values=np.roll(found.values, 1))
        return found._replace(happened=np.zeros_like(found.happened))

    def fewer(*arguments):
        actions, labels = read_labels(*arguments)
        actions[7] = -1
        return actions, labels

    if "treatments" in what:
        monkeypatch.setattr(treatments, "read_labels", fewer)
    else:
        monkeypatch.setattr(training, "read_outcome", misread)
    kind = {"event": "ev"} if "events" in what else {"uncensored": True}
    with pytest.raises(StagewiseError, match=f"{what} was read as"):
        read_cohort(times(), **NAMES, **kind, blank_is_no_decision=True)


@settings(max_examples=25)
@given(st.integers(0, 999), st.integers(2, 4), st.booleans())
def test_periods_with_any_gaps_reconcile_and_read_alike_long_and_wide(seed, until, flagged):
    rng = np.random.default_rng(seed)
    there = np.arange(4) < np.append(4, rng.integers(1, 5, 59))[:, None]
    is_last = np.arange(4) == there.sum(axis=1, keepdims=True) - 1
    cells = {
        "a": np.where(there, rng.integers(0, 2, (60, 4)), np.nan),
        "ev": np.where(there & (rng.random((60, 4)) < 0.85), rng.random((60, 4)) < 0.2, np.nan),
        "out": np.where(there, is_last & (rng.random((60, 4)) < 0.5), np.nan),
    }
    wide = pd.DataFrame({f"{k}{t + 1}": own[:, t] for k, own in cells.items() for t in range(4)})
    wide = wide.assign(id=range(60))
    long = pd.wide_to_long(wide, list(cells), "id", "visit").dropna(subset="a").reset_index()
    options = PERIODS | {"until": until, "censored": "out" if flagged else None}
    one, other = read_cohort(long, **options), read_cohort(wide, **options | {"stage": None})
    assert one.outcome.sum() == (cells["ev"][:, :until] == 1).any(axis=1).sum()
    assert one.account[1:] == other.account[1:] and (one.durations == other.durations).all()


def flags(first=1):
    rng = np.random.default_rng(1)
    a = rng.integers(0, 2, 800)
    hazards = np.column_stack([np.full(800, 0.05), np.tile(0.25 - 0.2 * a, (3, 1)).T])
    events = np.maximum.accumulate(rng.random((800, 4)) < hazards, axis=1) * 1.0
    events[(rng.random(800) < 0.3) & (events[:, 1] == 0), 2:] = np.nan
    return pd.DataFrame({"a": a} | {f"ev{first + k}": events[:, k] for k in range(4)})


@pytest.mark.parametrize("first", [0, 1])
def test_periods_after_the_last_treatment_count(first):
    frame = flags(first)
    found = values(read_cohort(frame, treatment="a", event="ev"))
    assert found["always 0"] == pytest.approx(1 - 0.95 * 0.75**3, abs=0.06)
    assert found["always 1"] == pytest.approx(1 - 0.95**4, abs=0.05)


def test_a_numbered_column_that_would_vanish_stops_until_it_is_listed_or_left_out():
    frame = flags().fillna(0).rename(columns={"a": "a1"}).assign(a2=np.arange(800) % 2)
    with pytest.raises(StagewiseError, match=r"ev3, ev4 would be left out.* ev1,ev2,ev3,ev4 "):
        read_cohort(frame, treatment="a", event="ev")
    for last in (2, 4):
        listed = ",".join(f"ev{k}" for k in range(1, last + 1))
        cohort = read_cohort(frame, treatment="a", event=listed)
        assert cohort.outcome.sum() == frame[f"ev{last}"].sum()
    with pytest.raises(StagewiseError, match="--outcome ev1,ev2,ev3,ev4 "):
        read_cohort(frame, treatment="a", outcome="ev", per_stage=True)
    summed = read_cohort(frame, treatment="a", outcome=listed, per_stage=True).outcome
    assert (summed == frame.filter(like="ev").sum(axis=1)).all()


def test_an_outcome_after_a_patient_s_last_treatment_counts():
    frame = pd.DataFrame({"a1": [0, 1] * 10, "y1": 1.0, "a2": [0, 1, None, None] * 5, "y2": 2.0})
    cohort = read_cohort(frame, **NAMES, per_stage=True)
    assert (cohort.outcome == 3).all() and not cohort.questions


def test_an_event_without_a_time_stops_until_it_is_dropped():
    frame = times()
    frame.loc[frame.query("ev == 1").index[:7], "y"] = np.nan
    with pytest.raises(StagewiseError, match=r"7 patients had the event.*--drop-undated"):
        read_cohort(frame, **NAMES, event="ev")
    assert read_cohort(frame, **NAMES, event="ev", drop_undated=True).account.without_outcome == 7


def test_one_flag_for_a_patient_of_several_stages_is_no_flag_by_period():
    wide = pd.DataFrame({"id": range(20), "a1": [0, 1] * 10, "a2": 1, "ev": [0, 0, 0, 1] * 5})
    long = pd.wide_to_long(wide, "a", "id", "visit").reset_index()
    for frame, stage in ((wide, None), (long, "visit")):
        with pytest.raises(StagewiseError, match="pass --outcome ev --minimize"):
            read_cohort(frame, **PERIODS | {"stage": stage})


def test_a_competing_event_gives_the_share_who_had_the_event():
    rng, frame = np.random.default_rng(2), times(600)
    frame["died"] = (1 - frame["ev"]) * (rng.random(600) < 0.8)
    frame.loc[frame["ev"] + frame["died"] == 0, "y"] = 99
    share = frame.assign(ev=frame["ev"] * (frame["y"] <= 3))
    rows = frame.loc[frame.index.repeat(frame["y"].clip(upper=4))].rename_axis("id").reset_index()
    rows["visit"] = rows.groupby("id").cumcount() + 1
    rows.loc[rows["visit"] != rows.pop("y"), ["ev", "died"]] = 0
    timed = NAMES | {"event": "ev", "risk": True}
    for table, options in ((frame, timed), (rows, PERIODS)):
        unstated = read_cohort(table, **options, until=3)
        assert "pass --competing died" in unstated.cautions[0]
        cohort = read_cohort(table, **options, until=3, competing="died")
        assert cohort.account.figure == pytest.approx(share["ev"].mean()) and not cohort.cautions
        assert unstated.account.figure > cohort.account.figure
        assert values(cohort)["observed care"] == pytest.approx(share["ev"].mean())
    coded = frame.assign(ev=frame["ev"] + 2 * frame.pop("died"))
    cohort = read_cohort(coded, **timed | {"event": "ev=1"}, until=3, competing="ev=2")
    assert cohort.account.figure == pytest.approx(share["ev"].mean())


def test_observed_care_that_is_not_the_table_s_stops_the_analysis():
    cohort = read_cohort(times(), **NAMES, uncensored=True)
    with pytest.raises(StagewiseError, match=r"where the table gives.*was misread"):
        analyze(dataclasses.replace(cohort, outcome=cohort.outcome + 0.1), ["q-learning"])


def test_no_risk_lies_outside_0_to_1():
    rng = np.random.default_rng(2)
    x = rng.normal(size=(2, 500))
    a = 1 * (rng.random((2, 500)) < expit(x))
    y = 1 * (rng.random(500) < np.where(a.all(axis=0), 0.002, expit(x.sum(axis=0) - 1.5)))
    frame = pd.DataFrame({"x1": x[0], "a1": a[0], "x2": x[1], "a2": a[1], "y": y})
    found = analyze(read_cohort(frame, **NAMES, minimize=True), ["q-learning"])
    summary = found.summary.set_index("regime")
    assert summary["dr"].min() == pytest.approx(0, abs=1e-12)
    assert summary["dr"].between(0, 1).all() and found.splits["dr"].between(0, 1).all()
    assert summary["change"]["always 1"] == pytest.approx(-y.mean())


def test_a_status_of_ones_and_blanks_is_refused():
    frame = times().replace({"ev": {0: np.nan}})
    with pytest.raises(StagewiseError, match="has no value that means No"):
        read_cohort(frame, **NAMES, event="ev")


def test_a_statistics_file_s_yes_is_the_event_whatever_its_code(tmp_path):
    frame, labels = times(), {"ev": {0: "Yes", 1: "No"}}
    pyreadstat.write_sav(frame, tmp_path / "t.sav", variable_value_labels=labels)
    account = read_cohort(tmp_path / "t.sav", **NAMES, event="ev").account
    assert account.events == (frame["ev"] == 0).sum()


def test_a_named_stem_s_column_that_fits_no_stage_stops_until_it_is_placed():
    rng = np.random.default_rng(3)
    frame = pd.DataFrame(rng.normal(size=(40, 3)), columns=["x1", "x2", "x3"])
    frame = frame.assign(a1=rng.integers(0, 2, 40), a2=rng.integers(0, 2, 40), y=0.0)
    with pytest.raises(StagewiseError, match=r"x3 would be left out.*--known-from x3=never"):
        read_cohort(frame, **NAMES, covariates=["x"])
    dropped = read_cohort(frame, **NAMES, covariates=["x"], known_from={"x3": "never"})
    assert (dropped.variables["x"].values == frame[["x1", "x2"]]).all(axis=None)
    own = dict.fromkeys(["x1", "x2", "x3"], 1)
    apart = read_cohort(frame, **NAMES, covariates=list(own), known_from=own).variables
    assert all((apart[name].values[:, 0] == frame[name]).all() for name in own)
