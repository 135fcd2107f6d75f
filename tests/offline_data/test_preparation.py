import numpy as np
import pandas as pd
import pytest
import torch
from helpers import COLUMNS, trial
from hypothesis import given
from hypothesis import strategies as st

from stagewise.agents import SAL, load_policy
from stagewise.core import StagewiseError
from stagewise.evaluation import recommend_table
from stagewise.offline_data import Dataset, Preparation, read_cohort, read_table


def widen(frame):
    wide = frame.pivot(index="patient", columns="visit", values=["level", "pulse", "drug"])
    wide.columns = [f"{name}_{visit}" for name, visit in wide.columns]
    return (
        frame.groupby("patient")[["site", "score"]].first().join(wide.infer_objects()).reset_index()
    )


@pytest.mark.parametrize(
    "labels", [("0", "1"), ("-1", "1"), ("1", "2"), ("no", "yes"), ("placebo", "aspirin")]
)
def test_any_two_labels_are_kept_with_the_control_first(labels):
    frame = trial()
    data = read_table(frame.assign(drug=np.where(frame["drug"] == "yes", *labels[::-1])), **COLUMNS)
    assert data.labels == labels
    assert data.actions.flatten().tolist() == (frame["drug"] == "yes").tolist()


def test_unequal_stages_are_masked_or_selected_and_everyone_is_counted():
    frame = trial().drop(index=[2, 4, 5])
    frame.loc[frame["patient"] == "p009", "score"] = np.nan
    with pytest.warns(UserWarning, match="Left out 1 of 40 patients with no outcome: p009"):
        data = read_table(frame, **COLUMNS)
        assert data == read_table(widen(frame), **COLUMNS | {"stage": None})
    assert data.lengths[:3].tolist() == [2, 1, 3]
    selected = read_cohort(frame, horizon=3, **COLUMNS)
    assert (
        len(selected) == 37 and "Left out 2 of 40 patients without exactly 3" in selected.notes[-1]
    )


def test_a_layout_file_names_columns_that_differ_by_stage(tmp_path):
    (tmp_path / "layout.toml").write_text(
        'id = "patient"\noutcome = "score"\ncovariates = ["site"]\n'
        '[[stages]]\ntreatment = "drug_1"\ncovariates = { level = "level_1" }\n'
        '[[stages]]\ntreatment = "drug_2"\ncovariates = { level = "level_2", late = "level_3" }\n'
    )
    wide = widen(trial())
    data = read_table(wide, layout=tmp_path / "layout.toml")
    assert data.covariate_names[-2:] == ("level", "late")
    np.testing.assert_array_equal(data.covariates[:, :, -2], wide[["level_1", "level_2"]])
    assert not data.covariates[:, 0, -1].any()
    waiting = (
        wide.head(2).drop(columns=["score", "level_2", "level_3", "drug_2"]).assign(drug_1=None)
    )
    assert recommend_table(SAL().fit(data), waiting)["stage"].tolist() == ["1", "1"]


def test_the_forest_imputes_better_than_the_median_and_baselines_carry_forward():
    frame = trial(400)
    frame["height"] = np.where(frame["visit"] == 1, np.arange(len(frame)), np.nan)
    data, gaps = read_table(frame, **COLUMNS), frame["pulse"].isna().to_numpy()
    error = data.covariates[:, :, -2].flatten().numpy() - (70 + 9 * frame["level"].to_numpy())
    assert error[gaps].std() < 4.5 and np.abs(error[~gaps]).max() < 0.051  # the median's would be 9
    assert (data.covariates[:, :, -1] == data.covariates[:, :1, -1]).all()


def test_smoothing_is_a_gaussian_mean_of_the_past():
    labs = pd.DataFrame(
        {"patient": "p000", "visit": [0.0, 1.0, 1.5, 9.0], "crp": [10, 20, 40, 1000]}
    )
    crp = read_table(trial(), measurements=labs, bandwidth=2.0, **COLUMNS).covariates[0, :, -1]
    for visit, count in ((1, 2), (2, 3), (3, 3)):
        kernel = np.exp(-(((visit - labs["visit"][:count]) / 2) ** 2) / 2)
        assert crp[visit - 1] == pytest.approx(np.average(labs["crp"][:count], weights=kernel))


def test_test_patients_do_not_shape_the_preparation():
    frame = trial(60)
    other = frame.copy()
    other.loc[150:, ["level", "pulse", "score"]] += 100
    other.loc[150:, "site"] = "Elsewhere"
    training = np.arange(60) < 50
    cohorts = [
        read_cohort(table, minimize=True, **COLUMNS).subset(training) for table in (frame, other)
    ]
    first, second = (Preparation.fit(cohort).apply(cohort) for cohort in cohorts)
    assert first == second
    np.testing.assert_allclose(first.outcome, cohorts[0].outcome.max() - cohorts[0].outcome)


@pytest.fixture(scope="module")
def fitted(tmp_path_factory):
    frame, rng, folder = trial(80), np.random.default_rng(0), tmp_path_factory.mktemp("fitted")
    labs = frame[["patient"]].assign(
        visit=frame["visit"] - rng.random(240), crp=frame["level"] + rng.normal(size=240)
    )
    read_table(frame, measurements=labs, **COLUMNS).save(folder / "data")
    SAL(history="full").fit(Dataset.load(folder / "data")).save(folder / "policy")
    return load_policy(folder / "policy"), frame, labs


@given(st.integers(1, 2), st.integers(0, 999))
def test_a_later_measurement_never_changes_an_earlier_recommendation(fitted, stage, seed):
    policy, frame, labs = fitted
    rng, altered = np.random.default_rng(seed), []
    for table, column in ((frame.copy(), "pulse"), (labs.copy(), "crp")):
        later = table["visit"] > stage
        table.loc[later, column] = rng.choice([np.nan, -500, 500], later.sum())
        altered.append(table)
    before, after = (
        recommend_table(policy, t, measurements=m) for t, m in ((frame, labs), altered)
    )
    early = (frame["visit"] <= stage).to_numpy()
    assert before[early].equals(after[early]) and not before.equals(after)


def test_nor_does_it_change_earlier_covariates_when_the_preparation_is_refitted():
    frame = trial(80)
    altered = frame.assign(pulse=frame["pulse"].mask(frame["visit"] == 3, 500))
    before, after = (read_table(table, **COLUMNS).covariates[:, :2] for table in (frame, altered))
    assert torch.equal(before, after)


def test_new_patients_may_be_part_way_through_with_no_outcome(fitted):
    policy, frame, labs = fitted
    whole = recommend_table(policy, frame, measurements=labs)
    new = frame.head(5).drop(columns="score").drop(index=[1, 2])
    new.loc[[0, 4], "drug"] = None
    found = recommend_table(policy, new, measurements=labs.head(6))
    assert found["recommended"].tolist() == whole["recommended"][[0, 3, 4]].tolist()
    assert found["given"].tolist() == ["", frame["drug"][3], ""]
    with pytest.warns(UserWarning, match="unseen in training"):
        recommend_table(policy, new.assign(site="Chur"), measurements=labs.head(6))
    with pytest.raises(StagewiseError, match="needs a table of measurements"):
        recommend_table(policy, new)
    with pytest.raises(StagewiseError, match="horizon of 3"):
        recommend_table(policy, trial(2, 4), measurements=labs)
