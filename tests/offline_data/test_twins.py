import functools
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
import safetensors.torch
import torch
from gymnasium.utils.env_checker import check_env
from sklearn.ensemble import ExtraTreesClassifier
from sklearn.model_selection import cross_val_score

from stagewise.agents import make_agent
from stagewise.core import FormatError, StagewiseError
from stagewise.envs import Simulator, Twin, check_dynamics
from stagewise.evaluation import Study, benchmark, evaluate, freeze, load_tasks
from stagewise.offline_data import Dataset, collect, fit_problem, read_table
from stagewise.offline_data.fitting.resemblance import Resemblance

pytestmark = pytest.mark.filterwarnings("ignore:The twin is unlike the log")


@functools.cache
def fitted(preset, **options):
    data = collect(Simulator(preset, 501), 1000, "source", 1)
    return data, fit_problem(data, **options)


def simulated(twin, patients=4000):
    return collect(Simulator(twin), patients, "source", 7)


def treated(data):
    return (data.actions * data.mask).sum(dim=0) / data.mask.sum(dim=0)


@pytest.mark.parametrize("preset", ["polle", "cd4", "generated"])
def test_a_twin_resembles_patients_whom_it_never_saw(preset):
    real, own = collect(Simulator(preset, 501), 600, "source", 2), simulated(fitted(preset)[1], 600)
    x = [
        torch.cat([d.covariates.flatten(1), d.actions, d.outcome[:, None]], 1) for d in (real, own)
    ]
    forest, kinds = (
        ExtraTreesClassifier(30, min_samples_leaf=5, random_state=0),
        np.repeat([0, 1], 600),
    )
    assert cross_val_score(forest, np.concatenate(x), kinds, cv=3, scoring="roc_auc").mean() < 0.62
    assert treated(own) == pytest.approx(treated(real), abs=0.12)


@pytest.mark.parametrize(
    ("preset", "options"),
    [("cd4", {}), ("survival", {}), ("generated", {"hidden_confounding": 0.6})],
)
def test_its_q_star_is_exact_with_masks_endings_censoring_and_a_hidden_trait(preset, options):
    data, twin = fitted(preset, **options)
    assert Simulator(twin).has_q_star
    check_dynamics(twin)
    own = simulated(twin)
    assert own.lengths.numpy().mean() == pytest.approx(data.lengths.numpy().mean(), rel=0.05)
    assert (own.allowed is None, own.censored is None) == (
        data.allowed is None,
        data.censored is None,
    )


def test_fitted_effects_make_the_real_optimum_nearly_best():
    simulator = Simulator(fitted("polle")[1])
    assert simulator.dynamics.info["effects"] == "fitted"
    assert evaluate(simulator.oracle, Simulator("polle", 501)).score > 90


def without_effects(patients=1000):
    rng = np.random.default_rng(0)
    x, given = rng.normal(size=(patients, 1, 3)), rng.integers(2, size=(patients, 1))
    ids = [f"patient-{number}" for number in range(patients)]
    return Dataset(x, given, x[:, 0, 0] + rng.normal(size=patients), ids=ids)


@pytest.mark.parametrize(("size", "expected"), [(None, 0.5), (0.2, 0.2)])
def test_where_a_log_shows_no_effects_they_are_planted_at_the_size_asked_for(size, expected):
    twin = fit_problem(data := without_effects(), effect_size=size)
    scored = evaluate((simulator := Simulator(twin)).oracle, simulator, 20_000)
    gain = (scored.value - scored.random_value) / data.outcome.std()
    assert twin.info["effects"] == "planted" and gain == pytest.approx(expected, rel=0.1)


def test_a_hidden_trait_biases_a_comparison_and_leaves_the_shares():
    data, gaps = without_effects(), []
    for hidden in (0, 0.7):
        own = simulated(fit_problem(data, effect_size=0.01, hidden_confounding=hidden))
        assert own.covariates.shape[2] == 3 and treated(own) == pytest.approx(
            treated(data), abs=0.03
        )
        gaps.append(own.outcome[own.actions[:, 0] == 1].mean() - own.outcome.mean())
    # Half of the difference between two halves of a normal trait, through two correlations.
    assert gaps[1] - gaps[0] == pytest.approx(0.7**2 * (2 / np.pi) ** 0.5, abs=0.08)


def test_a_twin_that_treats_too_many_is_said_to_be_unlike_the_log():
    data, twin = fitted("polle")
    assert not Resemblance(twin, data[:800], data[800:], 0).faults
    other = data.replace(
        actions=data.actions * (torch.arange(1000) % 9 == 0)[:, None], propensities=None
    )
    faults = Resemblance(twin, other[:800], other[800:], 0).faults
    assert "of patients, and the log to" in faults[0] and "AUC" in faults[1]


def test_the_campaign_table_s_twin_treats_as_the_table_does(reference, tmp_path):
    columns = {"id": "id", "stage": "week", "treatment": "d.gone.neg", "outcome": "demprcnt"}
    names = ["dem.polls", "undother", "deminc", "camp.length", "base.poll", "base.und", "office"]
    data = read_table(reference / "campaign_long.csv", covariates=names, **columns)
    data = data.replace(labels=["<b>no</b>", "yes"], preparation=None)
    own = simulated(fit_problem(data, page=tmp_path / "twin.html"))
    assert treated(own) == pytest.approx(treated(data), abs=0.08)
    constant = own.covariates[:, :, data.covariate_names.index("base.poll")]
    assert (constant == constant[:, :1]).all()
    page = (tmp_path / "twin.html").read_text()
    assert "&lt;b&gt;no" in page and page.count("<img") == 3


def test_its_file_holds_no_patient_and_gives_the_same_problem(tmp_path):
    twin, path = fit_problem(data := without_effects(300)), tmp_path / "clinic.twin"
    twin.save(path)
    numbers = torch.cat([t.flatten().float() for t in safetensors.torch.load_file(path).values()])
    held = torch.isin(torch.cat([data.covariates[:, 0], data.outcome[:, None]], 1).float(), numbers)
    assert b"patient-" not in path.read_bytes() and held.sum(dim=1).max() <= 1
    assert not torch.isin(data.covariates.amax(dim=(0, 1)).float(), numbers).any()
    assert collect(Simulator(path), 50, "source") == collect(Simulator(twin), 50, "source")
    assert Twin.load(path).info == twin.info
    path.write_bytes(path.read_bytes()[:-4] + b"oops")
    with pytest.raises(FormatError, match="damaged"):
        Simulator(path)


def test_the_first_format_opens_and_runs_as_a_kernel():
    path = Path(__file__).parents[1] / "fixtures" / "v11" / "clinic.twin"
    env = gym.make("stagewise/DTR-v0", scenario=str(path)).unwrapped
    check_env(env)
    assert env._episodes.update.is_compiled
    assert evaluate(env.simulator.oracle, env.simulator, 1000).value == pytest.approx(
        1.255, abs=0.01
    )


def test_a_study_of_its_file_becomes_a_leaderboard_that_notices_another_file(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    fitted("polle")[1].save("clinic.twin")
    cell = {"scenario": "clinic.twin", "behavior": "source", "patients": 100}
    benchmark(Study(agents=["dwols"], seeds=1, eval_patients=200, **cell), "results")
    (task,) = load_tasks(freeze("results", "clinic-1"))
    assert task.submit(make_agent("q-learning").fit(task.data), "mine", "mine").score > 50
    fitted("polle", seed=1)[1].save("clinic.twin")
    with pytest.warns(UserWarning, match=r"clinic\.twin is not the file"):
        load_tasks("clinic-1")[0].submit(lambda seen: seen.last_action * 0, "others", "mine")


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: without_effects(49), "needs 50 patients .* has 49"),
        (lambda: without_effects(60).replace(outcome=np.ones(60)), "same outcome"),
        (lambda: collect(Simulator("dose"), 60), "log of arms"),
        (lambda: without_effects(60).to_pandas(), "read_table makes one"),
    ],
)
def test_what_cannot_be_fitted_is_refused_with_the_reason(make, cause):
    with pytest.raises(StagewiseError, match=cause):
        fit_problem(make())
