"""What an analysis claims: with few events, clusters and weights, and in which words."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from stagewise.evaluation import analyze
from stagewise.evaluation.estimators.fitted_log import FittedLog
from stagewise.offline_data import read_cohort, read_table

pytestmark = pytest.mark.usefixtures("undrawn", "small_models")
NAMES = {"treatment": "a", "outcome": "y"}


def analysed(columns, out=None, **options):
    return analyze(read_cohort(pd.DataFrame(columns), **NAMES | options), ["q-learning"], out)


def test_no_event_among_few_treated_is_no_benefit_and_the_interval_is_near_wilson_s():
    a, y = np.arange(800) < 60, (np.arange(800) >= 776)
    found = analysed({"a": 1 * a, "y": 1 * y}, minimize=True)
    row = found.summary.set_index("regime").loc["always 1"]
    highest = stats.binomtest(0, 60).proportion_ci(method="wilson").high
    assert row["change_high"] + y.mean() == pytest.approx(highest, abs=0.015)
    untreated = found.summary.set_index("regime").loc["always 0"]
    assert untreated["change_low"] == pytest.approx(a.mean() * (24 / 740 - highest), abs=0.001)
    assert found.best is None and "cannot support" in found.conclusion


def clinics():
    rng, clinic = np.random.default_rng(0), np.arange(50).repeat(20)
    y = rng.normal(size=50)[clinic] + 0.3 * rng.normal(size=1000)
    return {"clinic": clinic, "a": rng.permutation(50)[clinic] % 2, "y": y}


def test_with_clusters_the_interval_is_that_of_the_clinics_means():
    means = pd.DataFrame(clinics()).groupby("clinic").mean()
    low, high = stats.ttest_ind(*(own["y"] for _, own in means.groupby("a"))).confidence_interval()
    found = analysed(clinics(), cluster="clinic")
    (pair,) = found.pairs.to_dict("records")
    assert pair["difference_high"] - pair["difference_low"] == pytest.approx(high - low, rel=0.2)
    assert not found.cautions


def test_a_cluster_stays_in_one_fold():
    clinic = clinics()["clinic"]
    data = read_table(pd.DataFrame(clinics()), **NAMES)
    folds = FittedLog(data, clusters=clinic).log.folds.reshape(50, 20)
    assert (folds == folds[:, :1]).all() and np.bincount(folds[:, 0]).tolist() == [10] * 5


def test_a_treatment_that_is_constant_in_groups_draws_a_caution_whatever_their_name():
    cohort = read_cohort(pd.DataFrame(clinics()).rename(columns={"clinic": "v3"}), **NAMES)
    assert "pass --cluster v3" in cohort.cautions[0] and "v3" not in cohort.variables


def test_sampling_weights_give_the_population_s_values():
    rng = np.random.default_rng(1)
    frail, a = rng.random(1500) < 0.6, rng.integers(0, 2, 1500)
    y, weight = a * np.where(frail, 2, -1) + rng.normal(size=1500), np.where(frail, 1, 13.5)
    columns = {"frail": 1 * frail, "survey_weight": weight, "a": a, "y": y}
    values = analysed(columns, weights="survey_weight").summary.set_index("regime")["dr"]
    truth = np.average(np.where(frail, 2, -1), weights=weight)
    assert values["always 1"] - values["always 0"] == pytest.approx(truth, abs=0.2)
    assert values["observed care"] == pytest.approx(np.average(y, weights=weight))
    assert "--weights survey_weight" in read_cohort(pd.DataFrame(columns), **NAMES).cautions[0]


def test_the_conclusion_gives_the_rule_the_gain_and_the_direction():
    rng = np.random.default_rng(2)
    age, a = rng.uniform(40, 80, 1000), rng.integers(0, 2, 1000)
    y = (2 * a - 1) * (60 - age) / 5 + rng.normal(size=1000)
    found = analysed({"age": age, "a": np.array(["rest", "drug"])[a], "y": y}, minimize=True)
    row = found.summary.set_index("regime").loc[found.best]
    threshold = float(found.conclusion.split("if age is above ")[1].split(",")[0])
    assert threshold == pytest.approx(60, abs=1)
    assert "give drug, and otherwise give rest" in found.conclusion
    assert f"{row['change']:.3g} (95% interval {row['change_low']:.3g} to" in found.conclusion
    assert "A lower mean of y counted as better" in found.conclusion


def test_maximising_deaths_asks_until_it_is_confirmed():
    frame = pd.DataFrame({"a": [0, 1] * 20, "died": ["Yes", "No", "No", "No", "No"] * 8})
    names = {"treatment": "a", "outcome": "died"}
    assert "If not, pass --minimize" in read_cohort(frame, **names).cautions[0]
    for stated in ("minimize", "maximize"):
        assert not read_cohort(frame, **names, **{stated: True}).cautions


def test_a_gain_that_too_few_patients_show_is_neither_named_nor_denied():
    rng = np.random.default_rng(3)
    a = 1 * (rng.random((400, 3)) < 0.85)
    columns = {f"a{t + 1}": a[:, t] for t in range(3)}
    found = analysed(columns | {"y": rng.normal(size=400) + 5 * (a.sum(axis=1) < 2)})
    assert found.best is None and "only where too few patients followed" in found.conclusion
    assert len(found.cautions) <= 3


def test_every_one_of_twenty_doses_is_valued():
    rng = np.random.default_rng(4)
    a = np.arange(400) % 20
    found = analysed({"a": a, "y": a + rng.normal(size=400), "p": [0.05] * 400}, propensity="p")
    values = found.summary.set_index("regime")["dr"]
    assert [values[f"always {dose}"] for dose in range(20)] == pytest.approx(range(20), abs=1)


def test_a_column_of_doubtful_timing_is_named_only_if_it_moves_the_answer(tmp_path):
    rng = np.random.default_rng(5)
    a, (x, other, noise) = rng.integers(0, 2, 600), rng.normal(size=(3, 600))
    columns = {"x": x, "a": a, "m": other + a, "y": 2 * (other + a) + noise}
    (layout := tmp_path / "layout.toml").write_text("# mine")
    found = analysed(columns, tmp_path)
    assert (tmp_path / "layout.own.toml").read_text() == "# mine"
    assert "until you say when m was measured" in found.conclusion and found.best is None
    assert found.unsettled[0].flags == ("--known-from m=1", "--known-from m=never")
    assert found.cautions[0] == found.unsettled[0].text
    assert not analysed(columns | {"m": other}).cautions

    layout.write_text(layout.read_text().replace('"m" = "1?"', '"m" = "never"'))
    corrected = analyze(read_cohort(pd.DataFrame(columns), layout=layout), ["q-learning"])
    assert corrected.pairs["difference"][0] == pytest.approx(2, abs=0.4) and not corrected.cautions
