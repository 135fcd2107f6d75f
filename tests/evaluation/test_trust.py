"""Estimates and conclusions under what real tables have. benchmarks/intervals.py has the rates."""

import runpy

import numpy as np
import pandas as pd
import pytest
from helpers import ROOT, always
from scipy import stats
from scipy.special import expit
from sklearn.linear_model import LinearRegression

from stagewise.agents import SAL
from stagewise.core import PositivityWarning
from stagewise.evaluation import analyze, estimate_value
from stagewise.evaluation.benchmark.rank.intervals import interquartile_mean, mean, share
from stagewise.evaluation.estimators.intervals import Spread
from stagewise.offline_data import Dataset, read_cohort
from stagewise.offline_data.nuisance.models import Outcomes, Propensities

pytestmark = pytest.mark.usefixtures("undrawn", "small_models")
FOLDS = np.arange(3000) % 5


@pytest.mark.parametrize(
    ("logit", "learners"),
    [
        (lambda x: 0 * x[:, 0], ("constant", "logistic")),
        (lambda x: x[:, 0] - 0.5 * x[:, 1], ("logistic", "curves and products")),
        (lambda x: 1.6 * (abs(x[:, 0]) - 0.8), ("curves and products",)),
        (lambda x: 2 * np.sign(np.sin(5 * x[:, 0])), ("boosted trees",)),
    ],
)
def test_propensities_are_as_flexible_as_the_held_out_loss_asks(logit, learners):
    rng = np.random.default_rng(0)
    x, both = rng.normal(size=(3000, 4)), np.ones((3000, 2), bool)
    model = Propensities(x, 1 * (rng.random(3000) < expit(logit(x))), both, FOLDS)
    error = np.abs(model.predict(x, both, FOLDS)[:, 1] - expit(logit(x))).mean()
    assert model.learner in learners and error < (0.1 if "boosted trees" in learners else 0.05)


def test_nuisance_models_keep_to_masks_and_never_see_their_own_patient():
    rng = np.random.default_rng(0)
    x, available = rng.normal(size=(3000, 2)), np.column_stack([np.ones((3000, 2)), FOLDS > 1]) > 0
    given = rng.integers(available.sum(axis=1))
    chances = Propensities(x, given, available, FOLDS).predict(x, available, FOLDS)
    np.testing.assert_allclose(chances, available / available.sum(axis=1)[:, None], atol=0.06)
    y = x[:, 0] * given + rng.normal(size=3000)
    plain, spiked = (
        Outcomes(x, given, own, 3, FOLDS, boosting=False) for own in (y, y + 99 * (FOLDS == 0))
    )
    assert np.abs(plain.predict(x, FOLDS) - x[:, :1] * np.arange(3)).mean() < 0.06
    assert np.abs(spiked.predict(x, FOLDS)[FOLDS == 0]).mean() < 2


def null_log(logit, prognosis, patients=3000):
    """Two stages at which treatment does nothing, with the true propensities."""
    rng = np.random.default_rng(1)
    x = rng.normal(size=(patients, 2, 2))
    chance = expit(logit(x))
    given = rng.random(chance.shape) < chance
    rewards = prognosis(x) + rng.normal(size=chance.shape)
    known = np.where(given, chance, 1 - chance)
    return Dataset(x, given, rewards.sum(axis=1), rewards=rewards, propensities=known)


def lagged(x):
    return np.pad(x[:, :-1, 0], ((0, 0), (1, 0)))


def curved(x):
    return abs(x[:, :, 0]) - 0.8


@pytest.mark.parametrize("form", [lagged, curved])
def test_estimates_are_right_under_lagged_and_nonlinear_confounding(form):
    data = null_log(lambda x: 1.2 * form(x), lambda x: 2 * form(x)).replace(propensities=None)
    found = estimate_value(always(1), data, "dr")
    fair = data.replace(propensities=np.full((3000, 2), 0.5))
    assert abs(found.value) < 0.2 < 0.4 < estimate_value(always(1), fair, "snipw").value


def test_each_check_fails_on_the_fault_that_it_is_for():
    def notes(data, **options):
        return " ".join(estimate_value(always(1), data, "ipw", **options).notes)

    fair = np.full((3000, 2), 0.5)
    bent, late = (null_log(lambda x, f=f: 1.2 * f(x), f) for f in (curved, lagged))
    assert notes(bent) == notes(late) == ""
    assert "differ in the square of x1" in notes(bent.replace(propensities=fair))
    assert "differ in x1 at stage 1" in notes(late.replace(propensities=None), history="current")
    assert "weights average" in notes(bent.replace(propensities=0.7 * bent.propensities))
    extreme = (3 * bent.propensities.logit()).sigmoid()
    assert "not calibrated" in notes(bent.replace(propensities=extreme))


@pytest.mark.parametrize("method", ["dr", "fitted-q", "pdis"])
def test_a_treatment_that_a_stage_never_gave_is_said_to_have_no_evidence(method):
    data = null_log(lambda x: x[:, :, 0] * 0 + [0, 99], lambda x: x[:, :, 0], 400)
    with pytest.warns(PositivityWarning, match="no evidence .* treatment 0 at stage 2"):
        assert (
            "no evidence" in estimate_value(lambda o: o.covariates[:, 1] > 0, data, method).notes[0]
        )
    with pytest.warns(PositivityWarning, match="never gives treatment 0 at stage 2"):
        SAL().fit(data)


def test_intervals_allow_for_skewed_weights():
    samples = np.random.default_rng(0).lognormal(sigma=1.3, size=(1500, 60))
    spreads = [Spread.of((row - row.mean()) / 60) for row in samples]

    def coverage(adjust):
        ends = np.array(
            [adjust(s).interval(row.mean(), 0.95) for s, row in zip(spreads, samples, strict=True)]
        )
        return np.mean((ends[:, 0] < np.exp(0.845)) & (np.exp(0.845) < ends[:, 1]))

    assert coverage(lambda spread: spread) > 0.9 > coverage(lambda s: Spread(s.stderr, 59))


def test_the_report_s_intervals_are_the_textbook_ones():
    values = np.random.default_rng(0).normal(size=10)
    assert mean(values)[1:] == pytest.approx(stats.ttest_1samp(values, 0).confidence_interval())
    wilson = stats.binomtest(5, 10).proportion_ci(method="wilson")
    assert share(np.arange(10) % 2)[1:] == pytest.approx(wilson)
    samples = np.random.default_rng(1).normal(size=(600, 5))
    ends = np.array([interquartile_mean(row)[1:] for row in samples])
    assert 0.91 < np.mean((ends[:, 0] < 0) & (ends[:, 1] > 0)) < 0.99


def two_stages(patients, seed=0):
    rng = np.random.default_rng(seed)
    x, given = rng.normal(size=(2, patients)), rng.integers(2, size=(2, patients))
    columns = {"x1": x[0], "A1": given[0], "x2": x[1], "A2": given[1]}
    return pd.DataFrame(columns | {"y": rng.normal(size=patients)}), rng


def analysed(frame, **options):
    return analyze(read_cohort(frame, treatment="A", outcome="y", **options), ["q-learning"])


def test_missing_outcomes_are_weighted_for():
    frame, rng = two_stages(3000)
    frame["y"] += 2 * frame["x2"]
    frame.loc[(frame["A1"] == 1) & (frame["x2"] < 0) & (rng.random(3000) < 0.7), "y"] = np.nan
    found = analysed(frame)
    assert frame["y"].mean() > 0.25 and found.summary["dr"].abs().max() < 0.2
    assert "no gain is clear" in found.conclusion
    assert f"table gives {frame['y'].mean():.4g}. The difference is the weight" in found.conclusion


def test_selecting_on_later_events_and_a_partly_missing_confounder_draw_cautions():
    frame, rng = two_stages(600)
    frame.loc[:99, ["x2", "A2"]] = np.nan
    assert "may be biased" in analysed(frame, horizon=2).cautions[0]
    frame["x1"] = frame["x1"].mask(rng.random(600) < 0.3)
    assert not analysed(frame).cautions
    frame["x1"] += frame["A1"]
    assert "depends on x, which is partly missing" in " ".join(analysed(frame).cautions)


def test_a_small_trial_with_a_large_effect_is_conclusive_and_observed_care_is_its_mean():
    frame, _ = two_stages(120)
    frame["y"] += 3 * frame["A1"] + 3 * frame["A2"]
    found = analysed(frame)
    assert "allowing for the 5 regimes" in found.conclusion
    assert found.best in ("q-learning", "always 1")
    assert found.summary["dr"][0] == pytest.approx(frame["y"].mean())


def test_the_synthetic_smart_s_best_regime_is_recovered(tmp_path):
    frame = runpy.run_path(ROOT / "examples" / "smart_trial.py")["make_trial"](600, 0)
    cohort = read_cohort(frame, id="id", treatment="treatment", outcome="improvement")
    found = analyze(cohort, ["policy-tree"], tmp_path)
    values = found.summary.set_index("regime")["dr"]
    assert len(values) == 2 + 6 and values.iloc[2:].idxmax() == "therapy then augment"
    assert values["therapy then augment"] == pytest.approx(6 + 2.5 + 2 - 2.5, abs=0.6)
    first, second = found.policies["policy-tree"].rules()
    assert first.text.startswith("severity > 30") and second.text == "give augment"
    assert (first.yes.text, first.no.text) == ("give drug", "give therapy")
    assert "if severity &gt; 30" in (tmp_path / "report.html").read_text() and not found.cautions


def test_a_log_that_missed_its_large_weights_says_so():
    # At each of three stages a tenth of the patients are seldom treated, and none of those who
    # were is treated throughout. So the matching patients' weights are all 1.
    given, chances = np.ones((1000, 3), int), np.ones((1000, 3))
    for stage in range(3):
        rare = slice(100 * stage, 100 * stage + 100)
        given[rare, stage], chances[rare, stage] = 0, 0.98
        given[100 * stage : 100 * stage + 2] = np.eye(3, dtype=int)[stage]
        chances[100 * stage : 100 * stage + 2, stage] = 0.02
    rng = np.random.default_rng(0)
    data = Dataset(rng.normal(size=(1000, 3, 1)), given, np.zeros(1000), propensities=chances)
    found = estimate_value(always(1), data, "snipw")
    assert found.effective_sample_size == pytest.approx(700)
    assert any("near 4.9" in note for note in found.notes)  # 1000 / (0.9 + 2 * 50^2 / 1000)^3


def test_fitted_q_s_interval_is_widened_to_the_truth_where_its_model_is_wrong():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(4000, 1, 1))
    chance = np.where(abs(x[:, :, 0]) > 1, 0.8, 0.2)
    given = rng.random(chance.shape) < chance
    data = Dataset(x, given, x[:, 0, 0] ** 2, propensities=np.where(given, chance, 1 - chance))
    found = estimate_value(always(1), data, "fitted-q", outcome_model=LinearRegression())
    assert found.value - 4 * found.stderr > 1 > found.interval[0]  # the truth is E[x^2]
