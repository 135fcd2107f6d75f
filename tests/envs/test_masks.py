"""Allowed treatments and endings, from the simulator to the environments and files."""

import gymnasium as gym
import numpy as np
import pytest
import torch
from helpers import always, simulator
from outside_problems import Ladder, Stuck, Ward

from stagewise.core import StagewiseError, as_policy
from stagewise.envs import RandomPolicy, Simulator
from stagewise.evaluation import evaluate
from stagewise.offline_data import Dataset, collect, make_behavior

ID = "stagewise/DTR-v0"


@pytest.mark.parametrize(
    "behavior", ["uniform", "match:0.6", "confounded:0.1", "epsilon:0.5", "softmax:1", always(3)]
)
def test_behaviours_keep_to_the_mask_and_log_true_propensities(behavior):
    problem = Simulator(Ladder())
    data = collect(problem, 20_000, behavior)
    policy = make_behavior(behavior, problem)
    chances = policy.probabilities(data)
    assert not chances[~data.allowed].any()
    logged = chances.gather(2, data.actions[..., None])[..., 0]
    torch.testing.assert_close(logged[data.mask], data.propensities[data.mask], atol=1e-6, rtol=0)
    shares = torch.bincount(data.actions[data.mask], minlength=4) / data.mask.sum()
    np.testing.assert_allclose(shares, chances[data.mask].mean(dim=0), atol=0.01)
    assert (evaluate(policy, problem, 500).forbidden == 0) == isinstance(behavior, str)


def test_a_forbidden_pick_is_replaced_counted_and_wrong():
    problem = Simulator(Ladder())
    data, result = collect(problem, 4000, always(3), seed=2), evaluate(always(3), problem, 4000)
    assert data.actions[:, 0].double().mean() == pytest.approx(0.5, abs=0.03)  # 0 or 1
    assert result.forbidden == (~data.allowed[:, :, 3]).sum() > 4000
    assert result.stage_accuracy[0] == 0
    assert result.value == pytest.approx(data.outcome.mean().item(), abs=1e-5)


def test_accuracy_counts_real_decisions_and_any_best_treatment():
    cd4 = Simulator("cd4")
    result = evaluate(always(1), cd4, 50_000)
    assert np.isnan(result.stage_accuracy[1]) and result.accuracy == result.stage_accuracy[0]
    assert result.accuracy == pytest.approx(0.0912, abs=0.005)  # P(X < 250)
    icu = Simulator("icu-sepsis")

    def last_of_the_best(seen):
        values = icu.q_star(seen)
        return 24 - (values == values.amax(dim=1, keepdim=True)).flip(1).long().argmax(dim=1)

    data = collect(icu, 200, last_of_the_best)
    assert (icu.oracle.recommend(data) != data.actions)[data.mask].double().mean() > 0.1
    assert evaluate(last_of_the_best, icu, 2000).accuracy > 0.999


@pytest.mark.parametrize("preset", ["sepsis", "icu-sepsis", "cd4", "paper-tables"])
def test_the_score_s_standard_error_is_its_spread_over_seeds(preset):
    problem = simulator(preset, **{} if preset == "cd4" else {"horizon": 6})
    results = [
        evaluate(lambda seen: seen.covariates[:, 1] > 0.5, problem, 500, seed) for seed in range(40)
    ]
    spread = np.std([result.score for result in results], ddof=1)
    assert np.mean([result.score_stderr for result in results]) == pytest.approx(spread, rel=0.3)
    assert evaluate(RandomPolicy(), problem, 500).score == 0


def test_dynamics_that_allow_nothing_are_refused():
    env, batch = gym.make(ID, scenario=Stuck()), gym.make_vec(ID, 3, scenario=Stuck())
    env.reset(seed=0), batch.reset(seed=0)
    for attempt in (
        lambda: collect(Simulator(Stuck()), 9, "uniform"),
        lambda: env.step(0),
        lambda: batch.step([0, 0, 0]),
    ):
        with pytest.raises(StagewiseError, match="stage 2 has no allowed treatment"):
            attempt()


@pytest.mark.filterwarnings("ignore::stagewise.core.PositivityWarning")
@pytest.mark.parametrize("dynamics", [Ladder(), Ward(horizon=6)])
@pytest.mark.parametrize("kind", ["current", "history"])
def test_both_environments_replay_a_log_with_its_masks(dynamics, kind):
    problem = Simulator(dynamics)
    single = gym.make(ID, scenario=problem, observation=kind)
    batch = gym.make_vec(ID, 1, scenario=problem, observation=kind)
    for seed in range(8):
        rows = collect(problem, 1, "uniform", seed).to_transitions(observation=kind)
        (seen, info), (all_seen, infos) = single.reset(seed=seed), batch.reset(seed=seed)
        masks = rows.get("action_masks", np.ones((9, problem.arms)))
        for stage, action in enumerate(rows["actions"]):
            for found in (seen, all_seen[0]):
                np.testing.assert_allclose(found, rows["observations"][stage], atol=1e-6)
            ours = (single.unwrapped.action_masks(), batch.action_masks()[0])
            for found in (info["action_mask"], infos["action_mask"][0], *ours):
                np.testing.assert_array_equal(found, masks[stage])
            seen, reward, ended, _, info = single.step(action)
            all_seen, rewards, all_ended, _, infos = batch.step([action])
            assert reward == rewards[0] == pytest.approx(rows["rewards"][stage])
            assert ended == all_ended[0] == rows["terminals"][stage]


def test_a_batch_at_mixed_stages_has_the_exact_value():
    dynamics = Ward(horizon=4)
    env = gym.make_vec(ID, 3000, scenario=dynamics, feedback="total", observation="history")
    seen, _ = env.reset(seed=0)
    totals, finished = [], np.zeros(3000)
    for _ in range(15):
        seen, rewards, ended, *_ = env.step(env.oracle_action())
        stage, filled = seen[:, 5:9].argmax(axis=1), seen[:, 12:].sum(axis=1)
        assert (filled == 2 * stage)[~ended].all()  # a state and a treatment for each past stage
        totals += list(rewards[ended & (finished < 3)])
        finished += ended
    assert np.mean(totals) == pytest.approx(
        dynamics.value(), abs=4 * float(np.std(totals)) / 9000**0.5
    )


def test_the_single_environment_reports_a_forbidden_pick_and_renders_it():
    env = gym.make("stagewise/Cd4-v0", render_mode="ansi")
    env.reset(seed=0)
    assert not env.step(1)[4]["forbidden"]
    assert env.step(0)[4]["forbidden"]
    assert env.render().splitlines()[2].endswith("allowed: treat")


def test_masks_survive_files_and_subsets(tmp_path, monkeypatch):
    monkeypatch.setenv("MINARI_DATASETS_PATH", str(tmp_path))
    data = collect(Simulator(Ladder()), 30, "uniform").replace(covariate_names=["allowed_0", "x"])
    data.save(tmp_path / "log.parquet")
    assert Dataset.load(tmp_path / "log.parquet") == data != data.replace(allowed=None)
    assert Dataset.from_minari(data.to_minari("masked-v0")) == data
    assert torch.equal(data.subset([3, 4]).allowed, data.allowed[3:5])
    assert data.to_pandas()["allowed_3"].sum() == data.allowed[data.mask][:, 3].sum()
    assert (as_policy(always(3)).recommend(data)[:, 0] < 2).all()


def test_a_logged_treatment_that_its_mask_forbids_is_refused():
    log = (np.zeros((2, 1, 1)), [[0], [1]], [0, 0])
    with pytest.raises(StagewiseError, match=r"allowed\[1, 0\] forbids the logged treatment 1"):
        Dataset(*log, allowed=[[[1, 1]], [[1, 0]]])
    with pytest.raises(StagewiseError, match=r"allowed\[0, 0\] allows no treatment"):
        Dataset(*log, allowed=[[[0, 0]], [[1, 1]]])


def test_a_log_without_a_mask_gets_one_from_its_propensities_and_its_gaps():
    data = collect(Simulator("cd4"), 300, "source")
    assert torch.equal(data.replace(allowed=None).available(), data.allowed)
    ladder = collect(Simulator(Ladder()), 300, "uniform").replace(allowed=None)
    assert ladder.available()[0, 0].tolist() == [True, True, False, False]
    assert ladder.available(pooled=True)[0, 0].all()
