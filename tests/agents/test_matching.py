import dataclasses

import numpy as np
import pytest
import torch
from helpers import always, simulator
from scipy.stats import binom

from stagewise.agents import KIPWL, SAL, SWL, CrossValidated, load_policy
from stagewise.agents.policies.layers import init_lstm, lstm
from stagewise.core import FormatError, Noise, StagewiseError
from stagewise.evaluation import evaluate
from stagewise.offline_data import collect


def value(agent, problem, patients, behavior="match:0.5"):
    return evaluate(agent.fit(collect(problem, patients, behavior)), problem, 4000).value


def test_sal_reaches_the_paper_s_figure_and_an_untrained_rule_does_not():
    problems = [simulator(seed=seed) for seed in range(6)]
    assert np.mean([value(SAL(), problem, 800) for problem in problems]) > 0.438 - 0.05
    for init in ("zero", "random", "positive"):
        assert abs(np.mean([value(SAL(steps=0, init=init), p, 50) for p in problems])) < 0.08


def test_stage_weighting_survives_a_skewed_behaviour_policy():
    stage, trajectory = (
        value(SAL(weighting=w), simulator(), 4000, "match:0.8") for w in ("stage", "trajectory")
    )
    assert stage > 0.55 > trajectory + 0.1


@pytest.mark.parametrize("importance", ["attention", "contrast"])
def test_swl_finds_the_important_stages_and_gains_by_it(importance):
    gains = []
    for seed, important in enumerate((1, 2, 2)):
        problem = simulator(seed=seed, rule="linear", shared=True, important_stages=important)
        policy = SWL(shared=True, importance=importance).fit(collect(problem, 400))
        found, true = (
            set(p.stage_weights.topk(important).indices.tolist()) for p in (policy, problem)
        )
        assert found == true and policy.stage_weights.sum() == pytest.approx(1)
        gains.append(evaluate(policy, problem).value - value(SAL(shared=True), problem, 400))
    assert np.mean(gains) > 0.08


def test_algorithm_1_learns_and_saves(tmp_path):
    problem = simulator(horizon=3, covariates=5, rule="linear")
    policy = SWL.algorithm_1().fit(collect(problem, 1000))
    policy.save(tmp_path / "policy")
    assert policy.info["propensities"] == "estimated"
    assert evaluate(load_policy(tmp_path / "policy"), problem) == evaluate(policy, problem)
    assert evaluate(policy, problem).value > 0.6


def test_the_lstm_equals_torch_s():
    ours, theirs, x = init_lstm(3, 4, Noise(0)), torch.nn.LSTM(3, 4), Noise(1).normal(5, 6, 3)
    order = torch.arange(16).view(4, 4)[[0, 1, 3, 2]].flatten()  # torch's candidate gate is third
    weight = ours["lstm.weight"].T[order]
    theirs.load_state_dict(
        {"weight_ih_l0": weight[:, :3], "weight_hh_l0": weight[:, 3:]}
        | {"bias_ih_l0": ours["lstm.bias"][order], "bias_hh_l0": torch.zeros(16)}
    )
    torch.testing.assert_close(lstm(ours, x), theirs(x)[0])


@pytest.mark.parametrize(
    ("history", "remembers"), [("current", False), ("full", True), ("lstm", True)]
)
def test_only_longer_histories_can_use_an_earlier_covariate(history, remembers):
    data = collect(simulator(horizon=2, covariates=2), 1500).replace(rewards=None)
    x = Noise(0).normal(1500, 2, 2)
    best = x[:, 0, 0] > 0
    data = data.replace(covariates=x, outcome=data.actions[:, 1] == best)
    accuracy = (SAL(history=history).fit(data).recommend(data)[:, 1] == best).double().mean()
    assert accuracy > 0.9 if remembers else accuracy < 0.6


def test_the_forms_of_phi():
    problem = simulator(horizon=3, covariates=4, rule="linear")
    data = collect(problem, 2000, "match:0.7")
    expected = {"full": [0, 0, 0, 1], 2: [0, 0, 1, 0], (0, 1, 2, 3): np.arange(4) / 6}
    expected |= dict.fromkeys(["binomial:0.7", "pilot"], binom.pmf(range(4), 3, 0.7))
    for phi, weights in expected.items():
        policy = KIPWL(phi=phi).fit(data)
        np.testing.assert_allclose(
            policy.info["phi"], weights, atol=0.04 if phi == "pilot" else 1e-9
        )
        assert evaluate(policy, problem).value > 0.5
    assert evaluate(KIPWL(phi=0, average=True).fit(data), problem).value < -0.5  # match nothing
    for phi in (4, [1, 2], "binomial:2", "all"):
        with pytest.raises(StagewiseError, match="phi must be"):
            KIPWL(phi=phi).fit(data)


def test_under_a_randomised_log_only_an_asymmetric_phi_can_learn():
    problem = simulator(horizon=4, covariates=4, rule="linear")
    data = collect(problem, 1000, "uniform")
    assert evaluate(KIPWL().fit(data), problem).value > 0.8
    assert abs(evaluate(KIPWL(phi="binomial:0.5").fit(data), problem).value) < 0.4


def test_an_uncentred_unweighted_objective_follows_the_behaviour_policy():
    problem = simulator(horizon=3, covariates=4, rule="linear")
    data = collect(problem, 1000, "match:0.9")
    data = data.replace(outcome=np.random.default_rng(0).normal(size=1000), rewards=None)
    centred, raw = (KIPWL(weighting="none", centre=c).fit(data) for c in (True, False))
    assert evaluate(raw, problem).value > 0.8 > evaluate(centred, problem).value


def test_the_tolerance_stops_training():
    data = collect(simulator(horizon=2), 200)
    assert SAL(steps=300, tolerance=1e-4).fit(data).info["iterations"] < 150
    assert SAL(steps=300).fit(data).info["iterations"] == 300


@pytest.mark.parametrize("criterion", ["value", "stage", "trajectory"])
def test_cross_validation_prefers_a_trained_rule(criterion):
    data = collect(simulator(horizon=2), 400)
    policy = CrossValidated(SAL(), {"steps": [0, 30]}, folds=3, criterion=criterion).fit(data)
    assert policy.info["cross_validation"]["chosen"] == {"steps": 30}


def test_cross_validation_holds_each_patient_out_once_and_whole():
    seen = []

    @dataclasses.dataclass
    class Spy:
        option: int = 0

        def fit(self, data):
            seen.append(data)
            return always(0)

    data = collect(simulator(horizon=3), 20).replace(ids=range(20))
    CrossValidated(Spy(), {"option": [1]}, folds=4).fit(data)
    held_out = [name for train in seen[:4] for name in set(data.ids) - set(train.ids)]
    assert sorted(held_out) == sorted(data.ids) and all(train.mask.all() for train in seen)


def test_bad_policy_files_and_wrong_problems_are_refused(tmp_path):
    path, policy = tmp_path / "policy", SAL().fit(collect(simulator(horizon=2), 50))
    policy.save(path)
    whole = path.read_bytes()
    cases = {
        whole[:-9]: "truncated",
        whole[:-4] + b"oops": "checksum",
        whole.replace(b'version\\": 6', b'version\\": 9'): "newer",
        b"\x80\x04pickle": "not a policy",
    }
    for content, message in cases.items():
        path.write_bytes(content)
        with pytest.raises(FormatError, match=message):
            load_policy(path)
    with pytest.raises(StagewiseError, match="made for horizon=2, but this problem has horizon=3"):
        evaluate(policy, simulator(horizon=3))
    with pytest.raises(StagewiseError, match="covariates=20"):
        policy.recommend(collect(simulator(horizon=2, covariates=3), 5))
