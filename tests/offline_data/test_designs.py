"""Trials as they are recorded: schedules, designs, late columns, propensities and codes."""

import numpy as np
import openpyxl
import pandas as pd
import pyreadstat
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import expit

from stagewise.agents import QLearning, load_policy
from stagewise.core import StagewiseError
from stagewise.evaluation import recommend_table
from stagewise.offline_data import read_cohort, read_table

WIDE = {"id": "id", "treatment": "A", "outcome": "y"}
LONG = WIDE | {"stage": "visit"}


def wide(patients=60, seed=0):
    rng = np.random.default_rng(seed)
    x, given = rng.normal(size=(2, patients)).round(2), rng.integers(2, size=(2, patients))
    columns = {
        "id": np.arange(patients) + 1,
        "x1": x[0],
        "A1": given[0],
        "x2": x[1],
        "A2": given[1],
    }
    return pd.DataFrame(columns | {"y": rng.normal(size=patients).round(2)})


def long(frame, stems=("x", "A")):
    return pd.wide_to_long(frame, list(stems), "id", "visit").reset_index()


def smart(patients, seed):
    """Three first-line arms; non-responders then get one of two others."""
    rng, frame = np.random.default_rng(seed), wide(patients, seed)
    responded = np.arange(patients) % 3 == 0
    first = rng.permutation(np.resize(["MED", "BMOD", "WAIT"], patients))
    second = np.where(responded, None, np.resize(["Augment", "Intensify"], patients))
    return frame.assign(A1=first, A2=second, resp2=np.where(responded, "yes", "no"))


@given(st.integers(40, 90), st.integers(0, 999))
def test_a_smart_reads_alike_in_long_and_wide_form_and_any_order(patients, seed):
    frame = smart(patients, seed)
    forms = ((frame, WIDE), (long(frame, ("x", "A", "resp")), LONG))
    one, other = (read_table(f.sample(frac=1, random_state=seed), **roles) for f, roles in forms)
    assert one == other
    assert one.labels == ("BMOD", "MED", "WAIT", "Augment", "Intensify", "(no decision)")
    blank = frame["A2"].isna().to_numpy()[:, None]
    expected = np.where(blank, [0, 0, 0, 0, 0, 1], [0, 0, 0, 1, 1, 0])
    assert (one.allowed[:, 1].numpy() == expected).all()
    assert (one.allowed[:, 0].numpy() == [1, 1, 1, 0, 0, 0]).all()


def test_new_patients_of_a_smart_get_the_design_s_options_or_no_decision(tmp_path):
    QLearning().fit(read_table(smart(90, 0), **WIDE)).save(tmp_path / "policy")
    policy = load_policy(tmp_path / "policy")
    new = pd.DataFrame({"id": [1, 2], "x1": 0, "A1": "MED", "x2": 0, "resp2": ["yes", "no"]})
    found = recommend_table(policy, new)["recommended"].tolist()
    assert found[1] == "(no decision)" and found[3] in ("Augment", "Intensify")
    untreated = recommend_table(policy, pd.DataFrame({"id": [1], "x1": [0.3]}))
    assert untreated["recommended"].tolist()[0] in ("MED", "BMOD", "WAIT") and len(untreated) == 1
    with pytest.warns(UserWarning, match="1 of 2 recommendations"):
        table = recommend_table(policy, pd.DataFrame({"id": [1, 2], "x1": [0.3, None]}))
    assert table["caution"].tolist() == ["", "rests mostly on filled values"]


def test_options_that_depend_on_the_first_arm_become_masks():
    frame = wide(200)
    frame["A2"] = np.where(frame["A1"], 1, frame["A2"])  # once treated, always treated
    data = read_table(frame, **WIDE)
    assert (data.allowed[:, 1, 0].numpy() == (frame["A1"] == 0)).all()
    assert read_table(wide(200), **WIDE).allowed is None


def test_a_response_without_a_suffix_is_not_known_at_baseline():
    frame = smart(90, 0).rename(columns={"resp2": "status"})
    cohort = read_cohort(frame, **WIDE)
    assert np.isnan(cohort.variables["status"].values[:, 0]).all()
    assert "first known at stage 2" in cohort.columns["status"] and not cohort.cautions
    assert "no column tells" in read_cohort(frame.drop(columns="status"), **WIDE).cautions[0]


def test_a_responder_with_nothing_else_at_the_second_stage_gets_no_advice_there():
    frame = smart(90, 0).rename(columns={"resp2": "status", "x1": "age"}).drop(columns="x2")
    policy = QLearning().fit(read_table(frame, **WIDE))
    new = pd.DataFrame({"id": [1, 2], "age": 0, "A1": "MED", "status": ["yes", None]})
    found = recommend_table(policy, new)
    assert found["recommended"][1] == "(no decision)" and len(found) == 3


def test_stages_follow_a_schedule_through_late_entry_and_skipped_visits():
    frame = wide(300)
    frame["y"] += 3 * frame["A1"] - 3 * frame["A2"]
    rows = long(frame).assign(visit=lambda f: f["visit"].map({1: 0, 2: 12}))
    late = read_cohort(rows[(rows["id"] > 100) | (rows["visit"] == 12)], **LONG)
    assert (late.actions[:, 1] == frame["A2"]).all() and "100 patients entered late" in str(
        late.notes
    )
    assert (late.allowed[:, 0].sum(axis=1) == np.where(frame["id"] > 100, 2, 1)).all()
    policy = QLearning().fit(read_table(rows, **LONG))
    new = pd.DataFrame({"id": [1, 2], "visit": [0, 12], "x": 0})
    with pytest.warns(UserWarning, match="caution"):
        assert recommend_table(policy, new)["recommended"].tolist() == ["1", "0"]
    with pytest.raises(StagewiseError, match="none of the visits 0, 12"):
        recommend_table(policy, new.assign(visit=5))


def test_irregular_times_only_order_the_visits():
    rows = long(wide())
    cohort = read_cohort(rows.assign(visit=100 * rows["visit"] + rows["id"]), **LONG)
    assert cohort.actions.shape == (60, 2) and "order of visits" in str(cohort.notes)


@pytest.mark.parametrize("name", ["x3", "x_3", "post_score", "month6BMI", "FollowUp weight"])
def test_a_column_from_after_treatment_is_left_out_or_if_named_is_cautioned(name):
    frame = wide().assign(**{name: np.arange(60.0)}, baseline_day7=1.0 * np.arange(60))
    frame = frame.rename(columns={"A1": "A_1", "A2": "A_2"}) if name == "x_3" else frame
    cohort = read_cohort(frame, **WIDE)
    assert list(cohort.variables) == ["x", "baseline_day7"]
    assert "after treatment" in cohort.columns[name] and "cannot show" in str(cohort.notes)
    assert name in read_cohort(frame, covariates=[name], **WIDE).cautions[0]


def test_where_a_column_is_filled_tells_when_it_was_measured():
    frame = wide().assign(level=np.arange(60.0), dose=np.arange(60.0))
    frame.loc[:19, ["x2", "A2", "level"]] = np.nan
    frame["dose"] = frame["dose"].where(frame["A1"] == 1)
    columns = read_cohort(frame, **WIDE).columns
    assert "first known at stage 2" in columns["level"] and "not used" in columns["dose"]


def observational(patients=600):
    rng = np.random.default_rng(0)
    score = expit(rng.normal(size=patients))
    given = rng.random(patients) < score
    frame = pd.DataFrame({"id": range(patients), "x": score, "A": given * 1, "y": 0.0})
    return frame, score, np.where(given, score, 1 - score)


def test_each_form_of_propensity_gives_the_chance_of_the_treatment_received():
    frame, score, received = observational()
    frame = frame.assign(ps=score, other=1 - score, got=received, of0=1 - score, of1=score)
    for column in ("ps", "other", "got", "of1,of0", ["of0", "of1"]):
        found = read_cohort(frame, propensity=column, covariates=["x"], **WIDE).propensities
        np.testing.assert_allclose(found[:, 0], received)
    frame["odd"] = np.random.default_rng(1).random(600)
    with pytest.raises(StagewiseError, match="--propensity-of"):
        read_cohort(frame, propensity="odd", **WIDE)
    stated = read_cohort(frame, propensity="odd", propensity_of="received", **WIDE)
    np.testing.assert_allclose(stated.propensities[:, 0], frame["odd"])


def test_no_option_is_ignored():
    frame, stages = wide().assign(p=0.5), [{"treatment": "A1"}, {"treatment": "A2"}]
    assert (
        read_cohort(frame, outcome="y", stages=stages, propensity="p").propensities == 0.5
    ).all()
    for options in ({"propensity": "nope"}, {"time": "nope"}, {"missing": ["nope=9"]}):
        with pytest.raises(StagewiseError, match="Unknown column 'nope'"):
            read_cohort(frame, outcome="y", stages=stages, **options)
    with pytest.warns(UserWarning, match="bandwidth has no effect"):
        read_table(frame, bandwidth=2.0, **WIDE)


def test_missing_codes_belong_to_a_column_and_are_counted():
    frame = wide().assign(smoke=np.resize([0, 1, 9], 60), x1=9.0)
    cohort = read_cohort(frame, missing=["smoke=9"], **WIDE)
    assert (cohort.variables["x"].values[:, 0] == 9).all()
    assert "smoke: 20 cells of 9" in str(cohort.notes) and "filled: smoke 20" in str(cohort.notes)
    assert "x1: 60 cells of 9" in str(read_cohort(frame, missing=[9], **WIDE).notes)


def test_values_beyond_a_limit_are_numbers():
    frame = wide().astype({"x1": object})
    frame.loc[:2, "x1"] = ["<5", "> 200", "≤0.1"]
    assert read_cohort(frame, **WIDE).variables["x"].values[:3, 0].tolist() == [2.5, 200, 0.05]


def test_a_statistics_file_s_labels_and_missing_codes_are_honoured(tmp_path):
    frame = long(wide().assign(y=np.resize([1, 2, 3], 60), age=np.resize([30, 98, 50, 99], 60)))
    labels = {"y": {1: "Poor", 2: "Fair", 3: "Good"}, "visit": {1: "Start", 2: "Month 3"}}
    pyreadstat.write_sav(
        frame.astype(float),
        tmp_path / "t.sav",
        variable_value_labels=labels | {"age": {99: "Refused"}},
        missing_ranges={"age": [98]},
    )
    cohort = read_cohort(tmp_path / "t.sav", **LONG)
    assert cohort.outcome[:3].tolist() == [1, 2, 3] and cohort.stage_names[0, 1] == "Month 3"
    np.testing.assert_array_equal(cohort.variables["age"].values[:4, 0], [30, np.nan, 50, np.nan])


def test_yes_no_outcomes_and_tables_without_covariates():
    frame = wide()[["id", "A1", "A2", "y"]]
    good = frame["y"] > 0
    assert (
        read_table(frame.assign(y=np.where(good, "Yes", "No")), **WIDE).outcome.numpy() == good
    ).all()
    frame = frame.assign(y=np.where(good, "alive", "dead"))
    with pytest.raises(StagewiseError, match="--success"):
        read_table(frame, **WIDE)
    assert (read_table(frame, success="alive", **WIDE).outcome.numpy() == good).all()


def test_spaces_footnotes_and_merged_headers(tmp_path):
    frame = wide()
    rows, expected = frame.to_numpy().tolist(), read_table(frame, **WIDE)
    (tmp_path / "aligned.txt").write_text(frame.to_string(index=False))
    assert read_table(tmp_path / "aligned.txt", **WIDE) == expected
    stages = ["id", "Stage 1", None, "Stage 2", None, "y"]
    for table in (
        [list(frame), *rows, [], ["* x in mg/L"], ["Source: invented"]],
        [stages, [None, "x1", "A1", "x2", "A2"], *rows],
        [["A title"], stages, [None, "x", "A", "x", "A"], *rows],
        [
            ["id", "x", None, "A", None, "y"],
            [None, 1, 2, 1, 2],
            *([r[k] for k in (0, 1, 3, 2, 4, 5)] for r in rows),
        ],
    ):
        book = openpyxl.Workbook()
        for row in table:
            book.active.append(row)
        book.save(tmp_path / "t.xlsx")
        assert read_table(tmp_path / "t.xlsx", **WIDE) == expected


@pytest.mark.parametrize(
    "bands", [["<40", "40-65", ">65"], ["<40", ">=40"], ["0", "0", "1\u20132", "3+"]]
)
def test_bands_are_categories(bands):
    cohort = read_cohort(wide().assign(band=np.resize(bands, 60)), **WIDE)
    assert set(cohort.variables["band"].levels) == set(bands)


@pytest.mark.parametrize("flags", [(0, 1), ("no", "yes")])
def test_a_column_that_says_when_a_treatment_was_available_masks_it(flags):
    rng = np.random.default_rng(0)
    ready, (patient, visit) = rng.random(600) < 0.7, np.divmod(np.arange(600), 30)
    columns = {"id": patient, "visit": visit, "ready": np.array(flags)[1 * ready], "p": 0.6}
    frame = pd.DataFrame(columns | {"A": ready * (rng.random(600) < 0.6) * 1, "y": 0.0})
    cohort = read_cohort(frame, **LONG, propensity="p", propensity_of="1")
    assert (cohort.allowed[:, :, 1].ravel() == ready).all()
    expected = np.where(ready, np.where(frame["A"], 0.6, 0.4), 1)
    np.testing.assert_allclose(cohort.propensities.ravel(), expected)


def test_a_few_patients_on_one_arm_are_no_design_however_many_rows_they_have():
    patient, visit = np.divmod(np.arange(600), 10)
    rare = 1 * np.isin(patient, [0, 2, 4])
    frame = pd.DataFrame({"id": patient, "visit": visit, "rare": rare, "A": patient % 2, "y": 0.0})
    assert read_cohort(frame, **LONG).allowed[:, 0].all()


@pytest.mark.parametrize("suffix", ["csv", "xlsx"])
def test_rows_of_units_and_totals_are_left_out_and_counted(tmp_path, suffix):
    frame, file = wide(), tmp_path / f"t.{suffix}"
    units = pd.DataFrame({"x1": ["mg/L"], "A1": "1 = drug", "y": "points"})
    totals = pd.DataFrame([frame.sum(), frame.mean().round(2)]).assign(id=[None, "avg."])
    rows = pd.concat([units, frame.astype(object), totals])[list(frame)]
    (rows.to_csv if suffix == "csv" else rows.to_excel)(file, index=False)
    cohort = read_cohort(file, **WIDE)
    assert cohort.account.left_out == {"rows of units": 1, "rows of totals": 2}
    assert (cohort.outcome == frame["y"]).all() and "row 63, which holds totals" in str(
        cohort.notes
    )


@pytest.mark.parametrize("responses", [2, 3])
def test_a_column_that_numbers_the_paths_is_no_cluster(responses):
    frame = wide(300).assign(O2=np.arange(300) % responses)
    frame["group"] = 4 * frame["O2"] + 2 * frame["A1"] + frame["A2"]
    cohort = read_cohort(frame, **WIDE)
    assert "group" not in cohort.variables and not cohort.cautions


def test_earlier_values_of_the_outcome_and_of_a_named_stem_do_not_vanish():
    frame = wide().rename(columns={"y": "y2"}).assign(y1=np.arange(60.0), x0=np.arange(60.0))
    cohort = read_cohort(frame, **WIDE | {"outcome": "y2"})
    assert (cohort.variables["y"].values[:, 1] == frame["y1"]).all()
    assert np.isnan(cohort.variables["y"].values[:, 0]).all()
    assert "x0" in read_cohort(frame, **WIDE | {"outcome": "y2"}, covariates=["x"]).variables


@pytest.mark.parametrize("otherwise", [0, np.nan])
def test_availability_is_read_with_three_arms_and_from_blanks(otherwise):
    rng = np.random.default_rng(0)
    ready, (patient, visit) = rng.random(900) < 0.7, np.divmod(np.arange(900), 3)
    columns = {"id": patient, "visit": visit, "ready": 1 * ready, "y": 0.0}
    frame = pd.DataFrame(columns | {"A": np.where(ready, rng.integers(0, 3, 900), otherwise)})
    cohort = read_cohort(frame, **LONG)
    assert (cohort.allowed.sum(axis=2).ravel() == np.where(ready, 3, 1)).all()
    assert not cohort.cautions
