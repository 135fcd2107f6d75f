"""The glucose problem, against simglucose's own output and an ODE solver."""

import numpy as np
import pandas as pd
import pytest
import torch
from helpers import constant_dose, cut_short, simulator
from hypothesis import given
from hypothesis import strategies as st
from matplotlib.figure import Figure
from mock_gpu import mock_gpu
from scipy.integrate import solve_ivp

from stagewise.core import StagewiseError
from stagewise.core.utilities.nested import select
from stagewise.envs import DTREnv, RandomPolicy
from stagewise.envs.problems import glucose_patients as patients
from stagewise.envs.problems.glucose_body import STEP, Constants
from stagewise.envs.problems.glucose_policies import Chart
from stagewise.evaluation import evaluate
from stagewise.offline_data import collect

pytestmark = pytest.mark.filterwarnings("ignore:The log has no propensities")
MEALS = {60: 45, 300: 70, 420: 10, 660: 80}  # grams by minute, in the reference's protocol


def charts(log):
    """The covariates `[decisions]`, by name."""
    return Chart(*log.covariates[log._arrays().mask].T)


def glucose_path(physiology, ratio, minutes, meals=MEALS):
    """`[n, minutes / 15]` under the reference's protocol."""
    body, path = physiology.at_rest(), []
    for minute in range(0, minutes, STEP):
        grams = torch.full_like(ratio, meals.get(minute, 0))
        insulin = physiology.basal * (not 780 <= minute < 870) + grams / ratio / STEP
        body = physiology.step(body, grams, insulin)
        path.append(physiology.glucose(body))
    return torch.stack(path, dim=1)[:, 4::5].numpy()


def test_the_body_follows_simglucose(reference):
    pool = patients.read_pool(str(reference / "glucose_patients.csv"), "all", 0)
    expected = pd.read_csv(reference / "glucose_reference.csv", index_col=0).to_numpy()
    errors = np.abs(glucose_path(pool.physiology, pool.carb_ratio, 960) - expected)
    assert errors.max() < 5 and errors.mean() < 0.3


def rates(minute, y, c, eat, insulin):
    """The 13 equations as published, for one meal of 45 g that begins at minute 0."""
    s1, s2, q, p, t, i, liver, x, d1, d2, c1, c2, g = y
    rest = c.Gb * c.Vg
    tissue = (1 - c.EGPb + c.k1 * rest) / c.k2
    uptake = ((c.EGPb - 1) * (c.Km0 + tissue) / tissue + c.Vmx * x) * t / (c.Km0 + t)
    made = max(c.EGPb + c.kp2 * (rest - p) + c.kp3 * (c.Ib - d2), 0)
    meal, s = 5000 * min(minute // 1 + 1, 9), s1 + s2
    full = np.tanh(2.5 * (s - c.b * meal) / ((1 - c.b) * meal))
    k = c.kmin + (c.kmax - c.kmin) / 2 * (full - np.tanh(2.5 * (s / (c.d * meal) - 1)) + 2)
    return [
        *(1000 * eat - c.kmax * s1, c.kmax * s1 - k * s2, k * s2 - c.kabs * q),
        made + 0.9 * c.kabs * q / c.BW - 1 - 0.0005 * max(p - 339, 0) - c.k1 * p + c.k2 * t,
        c.k1 * p - c.k2 * t - uptake,
        *(c.m1 * liver - 1.4 * c.m2 * i + c.ka1 * c1 + c.ka2 * c2, c.m2 * i - 2.5 * c.m1 * liver),
        *(c.p2u * (i / c.Vi - c.Ib - x), c.ki * (i / c.Vi - d1), c.ki * (d1 - d2)),
        *(6000 * insulin / c.BW - (c.ka1 + c.kd) * c1, c.kd * c1 - c.ka2 * c2, c.ksc * (p - g)),
    ]


@pytest.mark.parametrize("who", [0, 150, 299])
def test_a_drawn_patient_follows_the_equations_as_scipy_solves_them(who):
    one = select(patients.drawn_pool("all", 0), torch.tensor([who]))
    c, ratio = Constants(*map(float, one.physiology.constants)), float(one.carb_ratio)
    rest, plasma = c.Gb * c.Vg, c.Ib * c.Vi
    liver = c.m2 * plasma / (2.5 * c.m1)
    steady = 1.4 * c.m2 * plasma - c.m1 * liver
    basal, depot = steady * c.BW / 6000, steady / (c.ka1 + c.kd)
    y = [0, 0, 0, rest, (1 - c.EGPb + c.k1 * rest) / c.k2, plasma, liver, 0, c.Ib, c.Ib]
    y += [depot, c.kd * depot / c.ka2, rest]
    for span, eat, bolus in [((0, 3), 5, 15 / ratio), ((3, 9), 5, 0), ((9, 300), 0, 0)]:
        given = (c, eat, basal + bolus)
        solved = solve_ivp(rates, span, y, "LSODA", args=given, rtol=1e-7, dense_output=True)
        y = solved.y[:, -1]
    expected = solved.sol(np.arange(15, 301, 15))[-1] / c.Vg
    found = glucose_path(one.physiology, one.carb_ratio, 300, {0: 45})[0]
    assert np.ptp(expected) > 10 and found == pytest.approx(expected, abs=2)


@pytest.mark.parametrize(
    ("policy", "group", "expected"),
    [
        (0.0, "all", (23.1, 14.2, 0, 84)),
        (1.0, "all", (51.9, 35.7, 0, 29)),
        ("basal-bolus", "all", (90.4, 83.9, 4.0, 0.4)),
        ("basal-bolus", "adolescents", (89.1, 79.2, 1.8, 0)),
        ("basal-bolus", "adults", (94.9, 94.3, 0.7, 0)),
        ("basal-bolus", "children", (87.1, 78.2, 9.9, 1.6)),
        ("source", "all", (89.0, 81.0, 6.2, 1.2)),
        ("tuned", "all", (92.8, 88.2, 1.8, 0.8)),
    ],
)
def test_policies_do_on_the_thirty_patients_as_in_separate_code(reference, policy, group, expected):
    problem = simulator("glucose", constants=reference / "glucose_patients.csv", group=group)
    behavior = policy if isinstance(policy, str) else constant_dose(policy)
    log = collect(problem, 6000, behavior, compile=True)
    measures = (log.measures[name].sum(dim=1).mean() for name in ("in range", "below 70", "ended"))
    found = np.array([log.outcome.mean(), *measures]) * (1, 1, 1, 100)
    assert found[:3] == pytest.approx(expected[:3], abs=1)
    assert found[3] == pytest.approx(expected[3], abs=1 + np.sqrt(found[3] / 60))  # and its error


def test_a_fasting_patient_on_basal_insulin_stays_at_rest():
    physiology = patients.drawn_pool("all", 0).physiology
    path = glucose_path(physiology, torch.ones(patients.POOL), 60, meals={})
    assert path[:, -1] == pytest.approx(physiology.constants.Gb.numpy(), abs=0.01)


@given(st.integers(1, 150), st.floats(2, 50), st.floats(1.1, 3))
def test_more_insulin_never_raises_glucose(grams, ratio, times):
    physiology, ratios = patients.drawn_pool("all", 0).physiology, torch.full((300,), ratio)
    less, more = (glucose_path(physiology, r, 120, {0: grams}) for r in (ratios, ratios / times))
    assert (more <= less + 1e-3).all() and (more >= 0).all() and (more < less).any()


def test_the_groups_are_drawn_from_the_statistics_of_simglucose_s(reference):
    table = pd.read_csv(reference / "glucose_patients.csv")
    logs = np.log(table[list(Constants._fields)]).groupby(table["Name"].str.split("#").str[0])
    kept = np.array([patients._LOGARITHMS[name] for name in Constants._fields])
    assert pytest.approx(logs.mean().to_numpy(), abs=1e-3) == kept[..., 0].T
    assert pytest.approx(logs.std().to_numpy(), abs=1e-3) == kept[..., 1].T


def test_a_seed_draws_a_pool_of_its_group():
    def weights(group, seed):
        return charts(collect(simulator("glucose", seed, group=group), 400, "basal-bolus")).weight

    adults, children = weights("adults", 0), weights("children", 0)
    assert adults.median() == pytest.approx(85, abs=5) and len(adults.unique()) > 200
    assert children.median() == pytest.approx(35, abs=3)
    assert adults.equal(weights("adults", 0)) and not adults.equal(weights("adults", 1))


def test_the_least_ratio_is_safe_and_a_tenth_more_insulin_is_not():
    physiology = patients.drawn_pool("adults", 0).physiology
    ratio, lowest = patients.least_ratio(physiology), physiology.constants.Gb - 25
    assert (patients._lowest_glucose(physiology, ratio) > lowest).all()
    assert (patients._lowest_glucose(physiology, ratio / 1.1) < lowest).all()


def test_the_rules_rank_as_the_page_says_and_random_doses_kill():
    problem = simulator("glucose")
    names = ("tuned", "basal-bolus", "cautious")
    tuned, usual, cautious = (evaluate(problem.references[name], problem, 1000) for name in names)
    assert tuned.score == 100 and tuned.value > usual.value + 2 > cautious.value + 6
    assert cautious.measures["below 70"] < usual.measures["below 70"]
    assert 0 < usual.measures["below 54"] < usual.measures["below 70"]
    assert evaluate(RandomPolicy(), problem, 1000).measures["ended"] > 0.9


def test_the_refined_oracle_is_stronger_and_changes_no_log():
    usual, refined = simulator("glucose"), simulator("glucose", oracle="refined")
    assert (
        evaluate(usual.oracle, refined, 1000).oracle_value
        > 1 + evaluate(usual.oracle, usual, 1000).value
    )
    assert collect(usual, 5, "source").outcome.equal(collect(refined, 5, "source").outcome)


def test_days_add_stages_and_new_meals_but_the_measures_stay_percentages():
    log = collect(simulator("glucose", days=2, group="adults"), 200, "tuned")
    first, second = log.covariates[..., Chart._fields.index("carbohydrate")].split(48, dim=1)
    assert log.horizon == 96 and 180 < log.outcome.mean() < 200
    assert 85 < log.measures["in range"].sum(dim=1).mean() <= 100
    assert not first.equal(second) and second.sum(dim=1).mean() == pytest.approx(198, abs=12)


def test_a_gap_keeps_the_last_reading_and_shows_its_age():
    log = collect(simulator("glucose", sensor_gaps=0.3, group="adults"), 300, "basal-bolus")
    seen = Chart(*log.covariates[log.lengths == 48].permute(2, 0, 1))
    stale = seen.sensor_age[:, 1:] > 0
    assert stale[:, 12:].float().mean() == pytest.approx(0.3, abs=0.03)
    assert (seen.sensor.diff()[stale] == 0).all() and (seen.sensor_age.diff()[stale] == 30).all()
    assert not charts(collect(simulator("glucose"), 20)).sensor_age.any()


def test_an_unannounced_meal_is_eaten_but_not_seen():
    usual, some, silent = (
        collect(simulator("glucose", unannounced=share, group="adults"), 400, constant_dose(1.2))
        for share in (0, 0.5, 1)
    )
    grams = [charts(log).carbohydrate.sum() for log in (usual, some, silent)]
    assert grams[1] / grams[0] == pytest.approx(0.5, abs=0.05) and grams[2] == 0
    assert silent.outcome.equal(usual.outcome)


@pytest.fixture
def table():
    constants = patients.drawn_pool("all", 0).physiology.constants
    found = pd.DataFrame({name: part[[0, 100, 200]] for name, part in constants._asdict().items()})
    return found.assign(Name=["adolescent#001", "adult#001", "child#001"], CR=[8, 9, 20], CF=30)


@pytest.mark.parametrize("saved", [{}, {"sep": ";", "encoding": "utf-8-sig"}, {"sep": "\t"}])
def test_a_file_gives_the_patients_and_any_prescriptions(table, tmp_path, saved):
    table.to_csv(path := tmp_path / "own.csv", index=False, **saved)
    seen = charts(collect(simulator("glucose", constants=path, group="adults"), 5))
    assert seen.weight.unique().item() == pytest.approx(table["BW"][1])
    assert (seen.carb_ratio == 9).all() and (seen.correction_factor == 30).all()


def test_a_file_is_read_in_any_case_and_under_a_title_and_unused_columns_are_named(table, tmp_path):
    text = (
        table.rename(columns=str.swapcase).assign(TDI=40).to_csv(index=False, sep=";", decimal=",")
    )
    (path := tmp_path / "own.csv").write_text(f"Our ward\n\n{text}", encoding="utf-16")
    with pytest.warns(match=r"no use for these columns of .*: TDI\.$"):
        seen = charts(collect(simulator("glucose", constants=path, group="adults"), 5))
    assert seen.weight.unique().item() == pytest.approx(table["BW"][1])
    assert (seen.carb_ratio == 9).all()


def test_prescriptions_that_a_file_lacks_are_worked_out(table, tmp_path):
    table.drop(columns=["CR", "CF", "Name"]).to_csv(path := tmp_path / "own.csv", index=False)
    log = collect(simulator("glucose", constants=path), 100, "basal-bolus")
    assert len(charts(log).carb_ratio.unique()) == 3 and log.outcome.mean() > 75


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda t: t.drop(columns=["kabs", "CF"]), "lacks simglucose's columns kabs, CF"),
        (lambda t: t.assign(BW=[50, "heavy", 30]), "row 3: 'heavy' in column 'BW' is not a number"),
        (lambda t: t.assign(Vg=[1.8, -1, 1.8]), "row 3: .* column 'Vg' must be a number above 0"),
        (lambda t: t.assign(b=1.2), "row 3: the model needs b < 1"),
        (lambda t: t.assign(Name="someone"), "no patient whose Name begins with 'adult'"),
    ],
)
def test_a_bad_file_of_patients_is_refused_with_its_cause(table, tmp_path, damage, message):
    damage(table).to_csv(path := tmp_path / "own.csv", index=False)
    with pytest.raises(StagewiseError, match=message):
        simulator("glucose", constants=path, group="adults")


def test_the_picture_has_the_day_s_glucose_meals_and_insulin(monkeypatch):
    env, drawn, usual = DTREnv("glucose", render_mode="rgb_array"), [], Figure.subplots
    monkeypatch.setattr(
        Figure, "subplots", lambda *a, **k: drawn.append(usual(*a, **k)) or drawn[-1]
    )
    basal = env.reset(seed=0)[0][Chart._fields.index("basal_rate")]
    for _ in range(48):
        env.step(np.array([1.1], np.float32))
    assert env.render().ndim == 3
    top, meals, insulin = drawn[-1]
    (glucose,) = (line for line in top.lines if line.get_label() == "true glucose")
    assert glucose.get_xdata()[-1] == 24 and 100 < glucose.get_ydata()[0] < 180
    assert 100 < sum(float(text.get_text()) for text in meals.texts) < 300
    assert insulin.patches[0].get_data().values == pytest.approx([30 * 1.21 * basal] * 48, rel=1e-4)


def test_a_gpu_gives_the_same_patients_and_scores(monkeypatch):
    problem = cut_short(monkeypatch, "glucose", 4, sensor_gaps=0.3, unannounced=0.2)
    policy = problem.references["cautious"]
    expected = evaluate(policy, problem, 50, device="cpu", floor="source")
    with mock_gpu() as seen:
        found = evaluate(policy, problem, 50, device="cuda", floor="source")
    for name in ("value", "oracle_value", "random_value", "floor_value", "distance", "measures"):
        assert seen.written and getattr(found, name) == pytest.approx(getattr(expected, name))
