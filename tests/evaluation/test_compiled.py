"""The compiled path. Only one test has Inductor build C++; tests/kernels has it write Triton."""

import copy
import re
import warnings

import numpy as np
import pytest
import torch
from helpers import Messy, always, cut_short, simulator

from stagewise.agents import SAL, make_agent
from stagewise.core import as_policy
from stagewise.core.compiling import graphs
from stagewise.core.devices import CPU
from stagewise.core.seeding import borrowed_global_rng
from stagewise.envs import RandomPolicy, Simulator, presets
from stagewise.envs.contract.trials import Prepared
from stagewise.evaluation import Study, engines, evaluate
from stagewise.evaluation.compiled import Program
from stagewise.evaluation.study.runs import run_plan
from stagewise.offline_data import EpsilonGreedy, collect

pytestmark = [
    pytest.mark.usefixtures("small_models"),
    pytest.mark.filterwarnings("ignore:compile=True made this rollout slower"),
]


@pytest.fixture
def uncompiled(monkeypatch):
    """The graphs are built and run as they would be compiled, in blocks of 101."""
    monkeypatch.setattr(torch, "compile", lambda function, **_: function)
    monkeypatch.setattr(graphs, "_compiled", graphs._compiled.__wrapped__)
    monkeypatch.setattr("stagewise.envs.rollout._COMPILED_ON_CPU", 101)
    monkeypatch.setattr(engines, "BACKEND", "none")


def fitted(name, problem, **options):
    with warnings.catch_warnings(action="ignore"):
        return make_agent(name, **options).fit(collect(problem, 40, "uniform"))


def assert_same_as_eager(problem, policy, most_forms):
    policy, placed = policy.to(CPU), Prepared(problem.to(CPU), False)
    program = Program(placed.simulator, policy, 101)
    ours = program.run(3, 0, 90)
    theirs = engines.eager(policy, placed, 90, 3, counted=True).run(0)
    torch.testing.assert_close(ours, theirs, atol=1e-3, rtol=1e-4, check_dtype=False)
    assert program.forms <= most_forms


@pytest.mark.parametrize("preset", presets())
def test_each_preset_s_graphs_give_the_eager_rollout(preset, uncompiled, monkeypatch):
    problem = cut_short(monkeypatch, preset, 5, seed=1)
    alike = preset in ("sepsis", "icu-sepsis", "epicare", "chemo", "dose")
    for policy in (problem.oracle, RandomPolicy(), fitted("sal", problem, steps=3, rule="mlp")):
        assert_same_as_eager(problem, policy, 1 if alike else 2)


@pytest.mark.parametrize(
    ("name", "preset", "options"),
    [
        ("sal", "paper-tables", {"steps": 2}),
        ("sal", "generated-doses", {"steps": 2}),
        ("joint", "paper-tables", {}),
        ("joint", "generated", {"history": "full"}),
        ("sal", "paper-tables", {"history": "lstm", "steps": 2}),
        ("q-learning", "sepsis", {"history": "full"}),
        ("q-learning", "generated-doses", {}),
        ("bcq", "paper-tables", {"steps": 2}),
        ("td3-bc", "generated-doses", {"steps": 2}),
    ],
)
def test_and_so_do_those_of_each_kind_of_policy(name, preset, options, uncompiled):
    more = {"dropout": 0.2, "observation_noise": 0.1} if preset == "paper-tables" else {}
    problem = simulator(
        preset, horizon=5, **more | ({} if preset == "sepsis" else {"covariates": 3})
    )
    assert_same_as_eager(problem, fitted(name, problem, **options), 3)


def test_a_stage_is_one_unbroken_graph_which_other_stages_seeds_and_policies_reuse(monkeypatch):
    built = []
    monkeypatch.setattr(engines, "BACKEND", lambda graph, _: built.append(graph) or graph.forward)
    problem, placed = (
        simulator("sepsis", horizon=12),
        Prepared(simulator("sepsis", horizon=12), False),
    )
    for seed in (0, 1):
        policy = SAL(steps=2, seed=seed, init="random").fit(collect(problem, 300, "uniform", seed))
        assert engines.compiled(policy.to(CPU), placed, 100, seed).compiled
        assert len(built) == 2  # the reset, and a stage


def test_inductor_s_code_gives_the_eager_returns(request, monkeypatch):
    from torch._inductor import config as inductor_config

    if hasattr(inductor_config, "cpp_cache_precompile_headers"):  # two graphs do not repay those
        monkeypatch.setattr(inductor_config, "cpp_cache_precompile_headers", False)
    # Loading torch 2.5's compiled code turns off subnormal numbers, which hypothesis needs.
    request.addfinalizer(lambda: torch.set_flush_denormal(False))
    problem = simulator("delayed", horizon=1, covariates=8)
    policy, placed = fitted("sal", problem).to(CPU), Prepared(problem, False)
    engine = engines.compiled(policy, placed, 1000, 0)
    assert engine.compiled
    theirs = engines.eager(policy, placed, 1000, 0, counted=True).run(0)
    torch.testing.assert_close(engine.run(0), theirs, atol=1e-4, rtol=1e-4, check_dtype=False)


def test_compiled_values_are_the_exact_ones_whatever_the_block_size(uncompiled, monkeypatch):
    problem = simulator("sepsis", horizon=4)
    small = evaluate(EpsilonGreedy(problem.oracle, 0), problem, 250, compile=True)
    monkeypatch.setattr("stagewise.envs.rollout._COMPILED_ON_CPU", 4099)
    assert evaluate(EpsilonGreedy(problem.oracle, 0), problem, 250, compile=True) == small
    found = evaluate(problem.oracle, problem, 20_000, compile=True)
    assert found.compiled and found.value != evaluate(problem.oracle, problem, 20_000).value
    assert found.value == pytest.approx(problem.dynamics.value(), abs=3 * found.stderr)
    assert found.measures["discharge"] - found.measures["death"] == pytest.approx(found.value)


def test_a_recording_is_not_used_again_once_its_policy_has_changed(uncompiled):
    problem = simulator(horizon=2, covariates=3)
    policy = fitted("sal", problem)
    before = evaluate(policy, problem, 200, compile=True)
    policy._tensors["layer0.weight"].neg_()
    assert evaluate(policy, problem, 200, compile=True).value < before.value - 0.2


def _rebind(module):
    vector = torch.nn.utils.parameters_to_vector(module.parameters()).detach()
    torch.nn.utils.vector_to_parameters(-vector, module.parameters())


def _edit_data(module):
    module.weight.data = module.weight.data.flip(0)


def _edit_array(module):
    module.weight.detach().numpy()[:] *= -1


@pytest.mark.parametrize("change", [_rebind, _edit_data, _edit_array])
def test_a_module_is_scored_on_the_weights_that_it_has_now(change, uncompiled):
    problem = simulator("smart")
    with borrowed_global_rng(0):
        module = torch.nn.Linear(problem.covariates, problem.arms)
    policy = as_policy(module)
    before = [evaluate(policy, problem, 200, compile=True) for _ in "12"][-1]
    change(module)
    after = evaluate(policy, problem, 200, compile=True)
    assert after.compiled and after.value != before.value
    assert after == evaluate(copy.deepcopy(module), problem, 200, compile=True)


class Threshold(torch.nn.Module):
    """Each `way` gives treatment 1 where the first covariate is above 0."""

    def __init__(self, way):
        super().__init__()
        self.way, self.table = way, torch.ones(101)

    def forward(self, seen):
        if self.way == "observation":
            return (seen.covariates[:, 0] > 0).long()
        x = seen[:, 0]
        if self.way == "a table as long as the block":
            x = x * self.table.index_select(0, (x > 0).long())
        elif self.way == "numpy":
            x = torch.from_numpy(np.from_dlpack(x).copy())
        elif self.way == "an array for each patient":
            x = x * torch.from_numpy(np.ones(len(x), np.float32))
        elif self.way == "a loop":
            x = torch.stack([one.clone().mul(1).add(0).neg().neg() for one in x.repeat(5)])[
                : len(x)
            ]
        elif self.way == "a branch" and x.isnan().any():
            x = x.nan_to_num()
        return torch.stack([-x, x], dim=1)


@pytest.mark.parametrize(
    "way",
    [
        *("a table as long as the block", "observation", "numpy", "an array for each patient"),
        *("a loop", "a branch"),
    ],
)
def test_whatever_works_eagerly_is_compiled_or_falls_back(way, uncompiled):
    problem = simulator(horizon=2, covariates=3)
    expected = evaluate(Threshold("plain"), problem, 150, compile=True)
    with warnings.catch_warnings(record=True, action="always") as notes:
        found = evaluate(Threshold(way), problem, 150, compile=True)
    assert expected.compiled and found.value == pytest.approx(expected.value)
    assert found.compiled == ("table" in way)
    assert any("not compiled" in str(note.message) for note in notes) != found.compiled


def test_a_problem_s_table_may_be_as_long_as_the_block(uncompiled, monkeypatch):
    monkeypatch.setattr("stagewise.envs.rollout._COMPILED_ON_CPU", 256)
    problem = simulator("epicare")
    assert evaluate(problem.oracle, problem, 256, compile=True).compiled


@pytest.mark.parametrize(("eager_seconds", "is_told"), [(1, True), (100, False)])
def test_the_user_is_told_when_compiling_was_slower(
    eager_seconds, is_told, uncompiled, monkeypatch
):
    """By made-up clocks, one block takes `eager_seconds`, and the compiled rollout 20 + 10."""
    monkeypatch.setattr(engines, "perf_counter", iter([0, eager_seconds]).__next__)
    monkeypatch.setattr("stagewise.evaluation.rollouts.perf_counter", iter([0, 20, 30]).__next__)
    with warnings.catch_warnings(record=True, action="always") as notes:
        evaluate(RandomPolicy(), simulator(horizon=2, covariates=3), 50, compile=True)
    said = " ".join(str(note.message) for note in notes)
    assert bool(re.search("slower.* 20.00 s.* 10.00 s.* 1.00 s", said)) == is_told == bool(notes)
    assert all(note.filename == __file__ for note in notes)


@pytest.mark.parametrize(
    "reason", ["code of your own", "has trees", "no C\\+\\+ compiler", "failed"]
)
def test_what_cannot_be_compiled_falls_back_on_the_same_patients(reason, uncompiled, monkeypatch):
    problem = simulator(horizon=2, covariates=3)
    expected = evaluate(problem.oracle, problem, 300, compile=True)
    policy = {"code of your own": lambda seen: problem.oracle.act(seen, None)[0]}.get(reason)
    policy = fitted("fqi", problem, trees=2) if reason == "has trees" else policy or problem.oracle
    if "compiler" in reason:
        monkeypatch.setattr(engines, "BACKEND", "inductor")
        monkeypatch.setenv("CXX", "no-such-compiler")
    if reason == "failed":
        monkeypatch.setattr(graphs, "_call", _fail)
    with pytest.warns(UserWarning, match=f"not compiled, because .*{reason}"):
        found = evaluate(policy, simulator(horizon=2, covariates=3), 300, compile=True)
    assert not found.compiled and found.random_value == pytest.approx(expected.random_value)
    assert reason == "has trees" or found.value == pytest.approx(expected.value)


def _fail(*_):
    raise RuntimeError("Triton is not installed")


def test_a_researcher_s_dynamics_run_eagerly_on_counted_noise():
    with pytest.warns(UserWarning, match="the problem has code of your own"):
        found = evaluate(always(1), Simulator(Messy()), 5000, compile=True)
    usual = evaluate(always(1), Simulator(Messy()), 5000)
    assert 0 < abs(found.value - usual.value) < 5 * usual.stderr


def test_a_study_compiles_its_final_scores(uncompiled):
    (task,) = Study(
        scenario="smart", agents=["sal"], seeds=1, eval_patients=99, compile=True
    ).tasks()
    assert run_plan(task)["compiled"]
