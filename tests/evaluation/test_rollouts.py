import pytest
import torch
from helpers import always, cut_short, simulator, small_options
from torch._subclasses.fake_tensor import FakeTensorMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from stagewise.agents import SAL, make_agent
from stagewise.agents.bootstrapping.spibb import bootstrapped
from stagewise.agents.safe.leaning import LeaningPolicy
from stagewise.core import Policy
from stagewise.core.seeding import Noise
from stagewise.envs import RandomPolicy, presets
from stagewise.envs.discretized import AtLevels, Levels
from stagewise.envs.rollout import Rollout
from stagewise.envs.stepper import Stepper
from stagewise.evaluation import evaluate
from stagewise.evaluation.rollouts.tally import tally, tallying
from stagewise.offline_data import Softmax, collect, make_behavior

pytestmark = pytest.mark.usefixtures("small_models")
AGENTS = [
    ("sal", {}),
    ("sal", {"history": "lstm", "rule": "mlp", "steps": 2}),
    ("q-learning", {"regressor": "forest", "history": "full"}),
    ("joint", {"history": "full"}),
    ("fqi", {"trees": 2}),
    ("policy-tree", {}),
    ("auto", {}),
    ("bcq", {"steps": 2}),
]


def test_the_summary_equals_that_of_the_logged_patients():
    problem, patients = simulator(horizon=3, dropout=0.2), 20_000  # more than one block
    result = evaluate(always(1), problem, patients, seed=4, device="cpu")
    data = collect(problem, patients, always(1), seed=4)
    agrees = (problem.oracle.recommend(data) == data.actions).double()
    assert result.value == pytest.approx(data.outcome.mean().item(), abs=1e-6)
    assert result.stderr == pytest.approx(data.outcome.std().item() / patients**0.5, rel=1e-4)
    assert result.accuracy == pytest.approx(agrees[data.mask].mean().item(), abs=1e-4)
    assert result.stage_accuracy == pytest.approx(
        (agrees.sum(dim=0) / data.mask.sum(dim=0)).tolist(), abs=1e-4
    )


def test_every_policy_meets_the_same_patients_and_noise():
    logs = [
        collect(simulator(horizon=2), 100, policy) for policy in (always(0), always(1), "uniform")
    ]
    innovations = []
    for data in logs:
        kept = 0.6 + 0.2 * data.actions[:, :1]
        innovations.append((data.covariates[:, 1] - kept * data.covariates[:, 0]) / (1.4 - kept))
        assert torch.equal(data.covariates[:, 0], logs[0].covariates[:, 0])
        torch.testing.assert_close(innovations[-1], innovations[0])


def test_threads_change_nothing_and_global_state_is_left_alone():
    policy, state, results = (
        SAL().fit(collect(simulator(horizon=2), 200)),
        torch.get_rng_state(),
        [],
    )
    for threads in (3, 1):
        torch.set_num_threads(threads)
        results.append(evaluate(Softmax(policy, 1.0), simulator(horizon=2), 60_000))
        assert torch.get_num_threads() == threads
    assert results[0] == results[1] and torch.equal(state, torch.get_rng_state())


def test_the_references_are_rolled_out_once_for_each_instance(monkeypatch):
    problem, calls, reset = simulator(horizon=2), [], Stepper.reset
    monkeypatch.setattr(Stepper, "reset", lambda *a: calls.append(1) or reset(*a))
    first, second = evaluate(always(0), problem, 100), evaluate(RandomPolicy(), problem, 100)
    assert len(calls) == 4 and first.oracle_value == second.oracle_value and second.score == 0
    for other in (simulator(horizon=3), simulator(horizon=2, seed=1)):
        result = evaluate(other.oracle, other, 100)
        assert result.score == 100 and result.oracle_value != first.oracle_value


class NoCpuTensors(TorchDispatchMode):
    def __torch_dispatch__(self, function, types, arguments=(), keywords=None):
        result = function(*arguments, **(keywords or {}))
        for leaf in tree_leaves((arguments, keywords, result)):
            assert not (torch.is_tensor(leaf) and leaf.device.type == "cpu"), (
                f"CPU tensor in {function}"
            )
        return result


@pytest.fixture
def run_on_fake_device(monkeypatch):
    """A fake meta tensor has no values, so anything that would wait for a GPU raises."""

    def already_sent(seed, device):
        noise = Noise.__new__(Noise)
        vars(noise).update(device=device, _generator=None)
        return noise

    monkeypatch.setattr("stagewise.envs.rollout.HostNoise", already_sent)

    def run(problem, policy):
        meta = torch.device("meta")
        problem, policy = problem.to(meta), policy.to(meta)
        policy._costly = False  # trees wait on purpose, to skip ended and repeated patients
        with monkeypatch.context() as patch, FakeTensorMode(allow_non_fake_inputs=True):
            patch.setattr("stagewise.agents.trees.fqi.distinct", lambda rows: [slice(None)] * 2)
            rollout = Rollout(tallying(problem), policy, 32, 0, 0)
            with NoCpuTensors():
                return tally(rollout, problem.horizon).counts.made

    return run


@pytest.mark.parametrize(("name", "options"), AGENTS)
def test_the_stage_loop_stays_on_the_device_with_any_learned_policy(
    run_on_fake_device, name, options
):
    problem = simulator(
        horizon=2, covariates=3, dropout=0.1, observation_noise=0.1, hidden_covariates=1
    )
    policy = make_agent(name, **small_options(name) | options).fit(collect(problem, 80))
    assert run_on_fake_device(problem, policy).device.type == "meta"


@pytest.mark.parametrize("name", ["q-learning", "sal", "fqi"])
def test_and_with_any_learned_doses_or_levels(run_on_fake_device, name):
    problem = simulator("generated-doses", horizon=2, covariates=2, drugs=2)
    assert run_on_fake_device(problem, make_agent(name).fit(collect(problem, 40))).shape == (2,)
    levels = Levels.of(problem.doses, 3)
    assert run_on_fake_device(problem, AtLevels(RandomPolicy(), levels)).shape == (2,)


def test_and_with_whatever_keeps_a_policy_near_its_log_or_within_a_limit(run_on_fake_device):
    problem = simulator("sepsis", horizon=2)
    log = collect(problem, 100, "source")
    kept = make_agent("spibb", learner="q-learning").fit(log)
    outside = bootstrapped(RandomPolicy(), kept._tensors)
    assert kept._keeps_to_log
    for policy in (kept, outside, LeaningPolicy.of(kept, log, 0, 0.5)):
        assert run_on_fake_device(problem, policy).shape == (2,)
    problem = simulator("generated-doses", horizon=2, covariates=2, drugs=2)
    moved = make_agent("q-learning", reach=1).fit(log := collect(problem, 40))
    assert run_on_fake_device(problem, LeaningPolicy.of(moved, log, -1, 0.5)).shape == (2,)


@pytest.mark.parametrize("preset", presets())
def test_and_in_any_scenario(run_on_fake_device, preset, monkeypatch):
    """Fake operations are slow. The dynamics get three stages, and each other policy two."""
    monkeypatch.setattr("stagewise.envs.problems.glucose.STAGE", 6)  # two steps of its body
    problem = cut_short(monkeypatch, preset, 3)
    assert run_on_fake_device(problem, problem.lookahead).shape == (problem.horizon,)
    problem = cut_short(monkeypatch, preset, 2)
    for policy in (*problem.references.values(), make_behavior("source", problem)):
        assert run_on_fake_device(problem, policy).shape == (problem.horizon,)


@pytest.mark.parametrize("preset", ["paper-tables", "sepsis", "generated", "generated-doses"])
def test_and_under_any_named_behaviour(run_on_fake_device, preset):
    problem = simulator(preset, horizon=2)
    of_arms = ["match:0.7", "confounded:0.01", "epsilon:0.1", "softmax:1"]
    for name in ("uniform", *(["noise:0.1"] if problem.doses else of_arms)):
        assert run_on_fake_device(problem, make_behavior(name, problem)).shape == (2,)


@pytest.mark.parametrize(
    "culprit",
    [
        lambda seen: seen.last_action * 0 + seen.covariates.sum().item(),
        lambda seen: torch.zeros(len(seen)),
    ],
)
def test_the_fake_device_catches_a_synchronisation_and_a_cpu_tensor(run_on_fake_device, culprit):
    class Culprit(Policy):
        def act(self, observation, memory):
            return culprit(observation), None

    with pytest.raises((AssertionError, RuntimeError), match="CPU tensor|_local_scalar_dense|meta"):
        run_on_fake_device(simulator(horizon=2), Culprit())


@pytest.mark.parametrize("preset", ["smart", "sepsis", "epicare"])
def test_known_tables_take_all_the_noise_out_of_the_random_policy_s_score(preset):
    result = evaluate(RandomPolicy(), simulator(preset), 2000)
    assert simulator(preset).stepper.declaration.random_gap == pytest.approx(
        result.decision_regret, rel=1e-4
    )
