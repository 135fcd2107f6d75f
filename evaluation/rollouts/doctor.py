"""Whether a machine's devices compute what they should: the checks of `stagewise doctor`."""

import math
import time
import warnings
from collections.abc import Iterator
from typing import Any, NamedTuple

import torch

from stagewise.agents import make_agent
from stagewise.core.devices import CPU
from stagewise.core.errors import MissingExtraError
from stagewise.core.kernels.counter_noise import threefry
from stagewise.core.kernels.kernel import TARGETS
from stagewise.core.policy import Policy, fitted_to
from stagewise.core.seeding import Noise
from stagewise.envs import RandomPolicy, Scenario, Simulator, presets
from stagewise.envs.blocks import Blocks
from stagewise.envs.rollout import BLOCK
from stagewise.envs.solved import exact_tables
from stagewise.evaluation.rollouts.engines import batched
from stagewise.evaluation.rollouts.summaries import Summary, summarise
from stagewise.evaluation.rollouts.tally import tallying
from stagewise.offline_data import collect

_KINDS: dict[str, tuple[str, dict[str, Any]]] = {
    "linear": ("sal", {"steps": 3}),
    "network": ("sal", {"steps": 3, "rule": "mlp", "history": "lstm", "hidden": 8}),
    "trees": ("fqi", {"rounds": 1, "trees": 3}),
    "joint": ("joint", {}),
}
_ONLY_ON = {"joint": ("three-arms", "cd4"), "trees": ("sepsis", "polle", "generated-doses")}
_BRIEFER = {"chemo": {"hold": 20}}  # the same 600 steps, with fewer decisions to learn
_DECISIONS, _LOGGED, _SEED = 20_000, 60, 2
# In standard errors. Two devices meet the same patients, so only rounding may part them: it sends
# the odd patient another way.
_BETWEEN_DEVICES, _FROM_EXACT = 0.2, 5.0
_KNOWN_ANSWER = (  # of Threefry's authors: the key, the counter and the result
    *(0x13198A2E, 0x03707344, 0x243F6A88, 0x85A308D3, 0xC4923A9C, 0x483DF7A0),
)
_TIMED = "paper-tables"


class Finding(NamedTuple):
    """The result of one check."""

    device: str
    subject: str
    passed: bool
    detail: str


def examine(devices: list[torch.device], timed: bool = True) -> Iterator[Finding]:
    """Roll out every preset on each device. With `timed`, also compile each, and time one."""
    for device in devices:
        yield _guarded(device, "noise", _noise, device)
    for name in presets():
        try:
            simulator = Simulator(Scenario.preset(name, **_BRIEFER.get(name, {})), 1)
        except MissingExtraError:
            yield Finding("all", name, True, "left out: its extra is not installed")
            continue
        policies = _policies(name, simulator)
        patients = min(_DECISIONS // simulator.horizon, BLOCK)
        on_cpu = {kind: _run(one, tallying(simulator), patients) for kind, one in policies.items()}
        for device in devices:
            yield _guarded(device, name, _preset, simulator, policies, on_cpu, device)
            if timed and device.type in TARGETS:
                yield _guarded(device, f"{name}, compiled", _kernels, simulator, device)
    for device in devices if timed else ():
        yield _guarded(device, f"{_TIMED}, timed", _both_paths, device)


def _guarded(device: torch.device, subject: str, check: Any, *arguments: Any) -> Finding:
    try:
        return Finding(str(device), subject, *check(*arguments))
    except Exception as error:  # whatever a device raises is a finding too
        said = " ".join(str(error).split())[:200]
        return Finding(str(device), subject, False, f"{type(error).__name__}: {said}")


def _noise(device: torch.device) -> tuple[bool, str]:
    words = torch.tensor(_KNOWN_ANSWER).to(torch.int32)
    there = words.to(device)
    right = torch.cat(threefry(there[:2].unbind(), there[2:3], there[3:4])).cpu().equal(words[4:])
    return right, f"Threefry gives {'its' if right else 'another than its'} published answer"


def _policies(name: str, simulator: Simulator) -> dict[str, Policy]:
    found: dict[str, Policy] = {"oracle": simulator.oracle, "random": RandomPolicy()}
    with warnings.catch_warnings(action="ignore"):  # of so small a log
        data = collect(simulator, _LOGGED, "uniform")
        for kind, (agent, options) in _KINDS.items():
            if name in _ONLY_ON.get(kind, (name,)):
                found[kind] = make_agent(agent, **options).fit(data)
    return found | simulator.references


def _run(policy: Policy, blocks: Blocks, patients: int) -> Summary:
    placed = fitted_to(policy, blocks.simulator, blocks.simulator.stepper.device)
    return summarise(batched(blocks, placed, patients, _SEED, parallel=False), patients)


def _preset(
    simulator: Simulator,
    policies: dict[str, Policy],
    on_cpu: dict[str, Summary],
    device: torch.device,
) -> tuple[bool, str]:
    optimum, faults, blocks = _optimum(simulator), [], tallying(simulator.to(device))
    for kind, policy in policies.items():
        found = expected = on_cpu[kind]
        if device != CPU:
            found = _run(policy, blocks, len(expected.totals.sample.rewards))
        if fault := _difference(found, expected) or _inexact(found, optimum):
            faults.append(f"{kind}: {fault}")
    against = [] if device == CPU else ["the CPU"]
    if optimum is not None:
        against.append("the exact optimum")
    verdict = f"agree with {' and '.join(against)}" if against else "ran; no exact value is known"
    return not faults, "; ".join(faults) or f"{len(policies)} policies {verdict}"


def _optimum(simulator: Simulator) -> tuple[float, float] | None:
    """The optimal value and its standard error, found without a rollout."""
    if tables := exact_tables(simulator.dynamics):
        return tables.value(), 0.0
    if not simulator.has_q_star:
        return None
    values = simulator.v_star(simulator.reset(BLOCK, Noise(0)).truth).double()
    return float(values.mean()), float(values.std()) / math.sqrt(BLOCK)


def _difference(found: Summary, expected: Summary) -> str:
    ours, theirs = (float(one.totals.means.rewards) for one in (found, expected))
    if abs(ours - theirs) <= _BETWEEN_DEVICES * expected.stderr + 1e-5 * abs(theirs):
        return ""
    return f"value {ours:.6g}, but {theirs:.6g} on the CPU"


def _inexact(found: Summary, optimum: tuple[float, float] | None) -> str:
    """Under any policy, the rewards and the exact regrets add up to the optimal value."""
    if optimum is None:
        return ""
    sums = found.totals.sample.rewards + found.totals.sample.regrets
    error = math.hypot(float(sums.std()) / math.sqrt(len(sums)), optimum[1])
    if abs(float(sums.mean()) - optimum[0]) <= _FROM_EXACT * error + 1e-5 * abs(optimum[0]):
        return ""
    return f"value and regret add up to {sums.mean():.6g}, but the optimum is {optimum[0]:.6g}"


def _kernels(simulator: Simulator, device: torch.device) -> tuple[bool, str]:
    """Those that make their own noise, against the same stages run eagerly on the CPU."""
    patients = min(_DECISIONS // simulator.horizon, BLOCK)
    blocks, eager = tallying(simulator.to(device), compile=True), tallying(simulator, compile=True)
    eager.give_way()
    found, expected = (_run(RandomPolicy(), one, patients) for one in (blocks, eager))
    fault = _difference(found, expected) if blocks.is_compiled else "it gave way to eager code"
    return not fault, fault or "its kernels agree with the eager CPU"


def _both_paths(device: torch.device) -> tuple[bool, str]:
    simulator, rates = Simulator(_TIMED), []
    policy = make_agent("sal").fit(collect(simulator, _LOGGED))
    for compile in (False, True):
        patients = (256 if compile and device != CPU else 8) * BLOCK
        blocks = tallying(simulator.to(device), compile)
        _run(policy, blocks, BLOCK)
        start = time.perf_counter()
        _run(policy, blocks, patients)
        rates.append(patients * simulator.horizon / (time.perf_counter() - start) / 1e6)
    return True, "million decisions a second: {:.1f}, or {:.1f} with compile".format(*rates)
