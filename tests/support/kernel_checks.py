"""Kernels against the eager code that they were traced from, on any device."""

import contextlib
import math
import random
from unittest import mock

import numpy as np
import torch

from stagewise.core import Doses
from stagewise.core.devices import CPU
from stagewise.core.kernels.batched import Batched
from stagewise.envs import DTRVectorEnv, Dynamics, Outcome, RandomPolicy, presets
from stagewise.evaluation.rollouts.engines import batched
from stagewise.evaluation.rollouts.tally import tallying

# Each preset as it is, and then settings that take other paths through its code.
SETTINGS = [(name, {"hold": 15} if name == "chemo" else {}) for name in presets()] + [
    ("paper-tables", {"dropout": 0.2, "observation_noise": 0.3, "hidden_covariates": 3}),
    ("smooth", {"terms": "product", "important_stages": 2, "covariates": 7, "horizon": 30}),
    ("delayed", {"dropout": 0.1, "horizon": 1}),
    ("sepsis", {"limit": {"drugs": 2}, "hide_diabetes": True, "horizon": 5}),
    ("icu-sepsis", {"admissible_only": True}),
    ("epicare", {"modifiers": True}),
    ("survival", {"case": "c", "censoring": "arm"}),
    ("generated", {"endings": 0.2, "hidden": 0.3, "rule": "tree", "shared": False}),
    ("generated", {"rule": "products", "severity": 1.0, "arms": 11}),
    ("generated-doses", {"endings": 0.2, "drugs": 2, "rule": "network", "shared": False}),
    ("generated-doses", {"doses": 3, "rule": "waves"}),
    ("dose", {"case": 2}),
    ("chemo", {"hold": 7, "setting": 5}),
    ("glucose", {"days": 2, "sensor_gaps": 0.3, "unannounced": 0.2}),
]


@contextlib.contextmanager
def unchecked():
    """A kernel's own check would hand a wrong one over to the eager code, and so hide it."""
    with mock.patch("stagewise.core.kernels.kernel._agree", return_value=True):
        yield


def compiled(function, *tensors, device=CPU):
    """What a function of some tensors gives as a kernel."""

    def staged(stage, arguments):
        return function(*arguments)

    kernel = Batched(staged, staged, 1, device, is_trusted=False)
    with unchecked():
        found = kernel(0, tuple(tensor.to(device) for tensor in tensors))
    assert kernel.is_compiled
    return found


def every_float():
    """Floats of every size and both signs, many near 1, and the special ones."""
    bits = torch.arange(0, 0x7F800000, 20_011, dtype=torch.int32).view(torch.float32)
    near_one = 1 + torch.arange(-2000, 2000) * 2.0**-24
    special = torch.tensor([math.inf, math.nan, torch.finfo().max])
    sizes = torch.cat([bits, near_one, torch.linspace(0, 105, 50_000), special])
    return torch.cat([sizes, -sizes])


FUNCTIONS = ("exp", "expm1", "log", "log1p", "log2", "sigmoid", "sin", "cos", "atan", "sinh")
FUNCTIONS += ("cosh", "tanh", "erf", "erfinv", "sqrt", "rsqrt", "round", "floor", "ceil", "trunc")


def assert_function_is_torch_s(name, device=CPU):
    """Within a few roundings of float64's. For sines that is a distance, and else a share."""
    x, function = every_float(), getattr(torch, name)
    found, expected = compiled(function, x, device=device).cpu(), function(x.double()).float()
    least = {"sin": 2e-7, "cos": 2e-7, "sigmoid": 1e-38}.get(name, 3e-45)
    torch.testing.assert_close(found, expected, rtol=6e-7, atol=least, equal_nan=True)


def assert_mostly_close(found, expected):
    """Rounding may take the odd patient across a threshold. They are on the first axis."""
    found, expected = (np.asarray(one, float).reshape(len(one), -1) for one in (found, expected))
    close = np.isclose(found, expected, rtol=2e-3, atol=2e-3).all(axis=1)
    assert close.mean() >= 0.95, f"{close.mean():.0%} of the patients are alike"


def walk(env, steps, dose=1.0):
    """`[n, ...]` all that a vector environment returns under random actions."""

    def columns(*results):
        arrays = [*results[:-1], *(results[-1][key] for key in sorted(results[-1]))]
        return [torch.as_tensor(one).cpu().double().reshape(env.num_envs, -1) for one in arrays]

    env.action_space.seed(1)
    seen = columns(*env.reset(seed=2))
    for _ in range(steps):
        actions = env.action_space.sample()
        seen += columns(*env.step(actions * np.float32(dose) if env.doses else actions))
    return torch.cat(seen, dim=1)


def assert_episodes_are_the_eager_ones(problem, count=21, **options):
    """Over a whole episode and the start of the next."""
    ours, theirs = (DTRVectorEnv(count, problem, compile=way, **options) for way in (True, False))
    dose = 0.35 if "insulin" in problem.labels else 1.0  # which some patients survive
    with unchecked():
        found = walk(ours, problem.horizon + 3, dose)
    assert ours._episodes.update.is_compiled
    assert_mostly_close(found, walk(theirs, problem.horizon + 3, dose))


def assert_rollouts_are_the_eager_ones(problem, device=CPU, patients=150):
    """On the noise that kernels make, under a policy that draws and one that does not."""
    ours, theirs = tallying(problem.to(device), compile=True), tallying(problem, compile=True)
    theirs.give_way()
    for policy in (RandomPolicy(), problem.oracle):
        with unchecked():
            found = batched(ours, policy.to(device), patients, 3, parallel=False).run(0)
        expected = batched(theirs, policy, patients, 3, parallel=False).run(0)
        assert ours.is_compiled
        assert found.measures.keys() == expected.measures.keys()
        sums = [
            torch.stack([*one.sums, *(one.measures[name] for name in expected.measures)]).T.cpu()
            for one in (found, expected)
        ]
        assert_mostly_close(*sums)
        for mine, own in zip(found.counts, expected.counts, strict=True):
            torch.testing.assert_close(mine.cpu().float(), own.float(), rtol=0.02, atol=2)


_BLENDS = (
    lambda x, y: (x * y).tanh(),
    lambda x, y: x.sin() - y.cos(),
    lambda x, y: x.maximum(y).clamp(-2, 2),
    lambda x, y: (x - y).sigmoid() * 2,
    lambda x, y: (x.abs() + y.square()).log1p(),
    lambda x, y: x.lerp(y, 0.7).atan(),
    lambda x, y: x.softmax(dim=1) * y.sum(dim=1, keepdim=True).erf(),
    lambda x, y: x.cumsum(dim=1).flip(1) / (2 + y.abs()),
    lambda x, y: (-x.square()).exp() + y.relu().clamp(max=1),
    lambda x, y: torch.where(x > y, x, 0.5 * y).clamp(-3, 3),
)


class RandomDynamics(Dynamics):
    """A small problem of random equations, which may have doses, masks, endings or secrets."""

    def __init__(self, seed):
        rng, generator = random.Random(seed), torch.Generator().manual_seed(seed)
        self.horizon, self.covariates, self.arms = (rng.randint(2, top) for top in (5, 4, 4))
        self.doses = Doses([0] * (self.arms - 1), 1) if rng.random() < 0.3 else None
        self.has_mask, self.ends, self.hides = (rng.random() < 0.5 for _ in range(3))
        self.blends = rng.sample(_BLENDS, 4)
        self.weights = torch.randn(self.horizon, *[self.covariates] * 2, generator=generator)
        self.effects = torch.randn(self.arms, self.covariates, generator=generator)
        self.pays = [rng.random() for _ in range(self.horizon if rng.random() < 0.5 else 1)]

    def initial_hidden(self, patients, noise):
        if not self.hides:
            return None
        return {"x": self.initial(patients, noise), "kind": (3 * noise.uniform(patients)).long()}

    def observe(self, hidden, stage, noise):
        return hidden["x"] * (1 + hidden["kind"][:, None]) + noise.uniform(*hidden["x"].shape)

    def allowed_treatments(self, state):
        if self.doses or not self.has_mask or state.stage == 1:
            return None
        return (
            torch.arange(self.arms, device=state.last_action.device) != state.last_action[:, None]
        )

    def rule(self, state):
        scores = state.covariates @ self.effects.T
        return scores[:, 1:].sigmoid() if self.doses else scores.argmax(dim=1)

    def advance(self, state, action, best, noise):
        x = state.hidden["x"] if self.hides else state.covariates
        effect = action @ self.effects[1:] if self.doses else self.effects[action]
        for blend in self.blends:
            x = blend(x @ self.weights[state.stage] / 2, effect)
        x += 0.3 * noise.normal(*x.shape)
        missed = (action - best).abs().reshape(len(x), -1).sum(dim=1)
        reward = x.mean(dim=1) - self.pays[state.stage % len(self.pays)] * missed
        ended = noise.uniform(len(x)) < 0.3 * x[:, 0].sigmoid() if self.ends else None
        measures = {"missed": missed > 0.5, "late": reward * state.stage}
        if self.hides:
            return Outcome(reward, ended=ended, hidden=state.hidden | {"x": x}, measures=measures)
        return Outcome(reward, x, ended, measures=measures)
