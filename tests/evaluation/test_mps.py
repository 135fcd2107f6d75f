"""What runs on a Mac's GPU, by torch's own table of the operations that it has there."""

import contextlib
import functools
from pathlib import Path

import pytest
import torch
import torchgen
import yaml
from helpers import cut_short, simulator, small_options
from mock_gpu import GPU, mock_gpu
from scipy import stats

from stagewise.agents import make_agent
from stagewise.agents.registry import agents_with, tags_of
from stagewise.core.distributions import ClippedNormal, SquashedNormal, normal_quantile
from stagewise.envs import DTRVectorEnv, Simulator, presets
from stagewise.evaluation import evaluate
from stagewise.offline_data import collect

pytestmark = [
    pytest.mark.usefixtures("small_models"),
    pytest.mark.skipif(torch.__version__ < (2, 13), reason="older ones have less on MPS"),
]


@functools.cache
def table():
    path = Path(torchgen.__file__).parent / "packaged/ATen/native/native_functions.yaml"
    entries = yaml.load(path.read_text(encoding="utf-8"), yaml.CSafeLoader)
    return {entry["func"].partition("(")[0]: entry for entry in entries}


def has_kernel(operation):
    entry = table()[operation]
    backends = ", ".join(entry.get("dispatch", {})).split(", ")
    if any(name == "MPS" or name.startswith("Composite") for name in backends):
        return True
    if "structured_delegate" in entry:
        return has_kernel(entry["structured_delegate"])
    return "dispatch" not in entry


@contextlib.contextmanager
def as_on_mps():
    with pytest.MonkeyPatch.context() as patch, mock_gpu() as seen:
        patch.setattr("stagewise.agents.policies.fitted.WITHOUT_FLOAT64", {GPU.type})
        yield
    assert seen.operations and torch.float64 not in seen.types
    assert [name for name in seen.operations if not has_kernel(name)] == []


@pytest.mark.parametrize("step", [torch.special.ndtri, torch.Tensor.double])
def test_the_check_notices_what_mps_lacks(step):
    with pytest.raises(AssertionError), as_on_mps():
        step(torch.rand(3).to(GPU))


@pytest.mark.parametrize("name", presets())
def test_every_preset_runs_there(name, monkeypatch):
    monkeypatch.setattr("stagewise.envs.problems.glucose.STAGE", 6)  # two steps of its body
    problem = cut_short(monkeypatch, name, 2)
    with as_on_mps():
        evaluate(problem.lookahead, problem, 8, device="mps")
        collect(problem, 8, "source", device="mps")
        env = DTRVectorEnv(3, problem, output="torch", device="mps")
        env.reset(seed=0)
        for _ in range(3):
            env.step(torch.from_numpy(env.action_space.sample()).to(GPU))


@pytest.mark.parametrize(
    ("name", "dosing"),
    [(name, False) for name in agents_with(arms=True, online=False, fine_tunes=False)]
    + [(name, True) for name in agents_with(doses=True, online=False, fine_tunes=False)],
)
def test_so_does_every_agent_s_policy(name, dosing, monkeypatch):
    if name in ("lagrangian", "caps", "bc-safe") or tags_of(name).finite:
        unlimited = cut_short(monkeypatch, "chemo" if dosing else "sepsis", 2)
        problem = Simulator(unlimited.scenario, limit={"death": 0.9})
    else:
        problem = simulator("generated-doses" if dosing else "smooth", horizon=2, covariates=3)
    options = small_options(name)
    options |= {key: 2 for key in ("steps", "model_steps", "sweeps", "trees") if key in options}
    policy = make_agent(name, **options).fit(
        collect(problem, 600 if tags_of(name).finite else 60, "uniform")
    )
    with as_on_mps():
        evaluate(policy, problem, 8, device="mps")


@pytest.mark.parametrize("kind", [SquashedNormal, ClippedNormal])
def test_and_the_distributions_of_other_libraries_models(kind):
    with as_on_mps():
        half = torch.full((4, 1), 0.5).to(GPU)
        kind(half, half, simulator("dose").doses).quantile(half)


def test_the_normal_s_quantile_is_scipy_s_at_the_draws_of_a_rollout():
    steps = torch.cat(
        [torch.arange(1, 100), torch.arange(100, 2**24, 997), 2**24 - torch.arange(1, 99)]
    )
    expected = torch.from_numpy(stats.norm.ppf(steps.double() / 2**24)).float()
    torch.testing.assert_close(normal_quantile(steps / 2**24), expected, rtol=1e-6, atol=1e-6)
    assert normal_quantile(torch.tensor([0.0, 1.0])).abs().max() < 5.5
