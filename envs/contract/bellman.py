"""Testing a claimed Q* against Bellman's equation, by simulation."""

import math

import torch
from torch import Tensor

from stagewise.core.observation import one_hot
from stagewise.core.seeding import Noise
from stagewise.core.utilities.nested import select
from stagewise.envs.contract.trials import random_actions
from stagewise.envs.records import State, Step
from stagewise.envs.simulator import Simulator

_DRAWS = 8  # of the next stage, for each state and treatment that is tested
_MOST_PATIENTS, _MOST_CELLS = 8192, 20_000_000  # cells: covariates and values, over all the draws
_MOST_COLUMNS, _MOST_ARMS = 24, 8  # that an error is regressed on
_EVIDENCE = 22.0  # what a squared z statistic must exceed besides 2 log(tests), the most by chance
_ROUNDING = 1e-4  # of the values' size


def differs_from_zero(
    mean: Tensor, sample: Tensor, count: int, slack: float, tests: int = 1
) -> Tensor:
    """Whether means of `count` terms, of which `sample` has some on its first axis, are not 0.

    `slack` is a miss that does not count, such as rounding error.
    """
    limit = math.sqrt(_EVIDENCE + 2 * math.log(tests))
    spread = sample.std(dim=0, correction=0) / math.sqrt(count)
    return mean.abs() > limit * spread + slack


def fault(simulator: Simulator) -> str:
    """What is wrong with the problem's Q*, if it claims one; empty if nothing is found.

    Along random trajectories, the residual r + V*(s') - Q*(s, a) must have mean 0 given (s, a). It
    is tested against each treatment, its products with the covariates, and an independent residual
    from the same (s, a), which shows an error of any shape.
    """
    if not simulator.has_q_star:
        return ""
    cells = _DRAWS * simulator.horizon * (simulator.dynamics.covariates + simulator.arms)
    patients = min(max(_MOST_CELLS // cells, 256), _MOST_PATIENTS)
    noise, choices = Noise(0), Noise(1)
    state, span = simulator.reset(patients, noise), 0.0
    for stage in range(1, simulator.horizon + 1):
        action, best = random_actions(simulator, state, choices), simulator.v_star(state.truth)
        claimed = best - simulator.regret(state.truth, action)
        if not claimed.isfinite().all():
            return f"has a NaN or infinite q_star at stage {stage}."
        steps = [simulator.step(state, action, noise) for _ in range(_DRAWS)]
        targets = torch.stack([_target(simulator, step) for step in steps], dim=1).double()
        size = float(targets.abs().mean() + best.abs().mean())
        shortfall = simulator.regret(state.truth, steps[0].best).maximum(claimed - best)
        if (shortfall > _ROUNDING * size).any():
            return f"claims an exact Q*, but its rule does not maximise q_star at stage {stage}."
        # An event that is too rare to have been drawn may still be in Q*, so a few are allowed for.
        span = max(span, size, float(targets.max() - targets.min()))
        slack = _ROUNDING * size + 10 * span / targets.numel()
        if miss := _miss(simulator, state, action, targets, claimed, slack):
            return (
                f"claims an exact Q*, but q_star breaks Bellman's equation at stage {stage}: it is "
                f"off by about {miss:.2g} from the reward plus the next stage's best value. "
                "Correct q_star, or set exact = False."
            )
        state = steps[0].state
        if steps[0].left is not None:
            if not len(going := (~steps[0].left).nonzero()[:, 0]):
                break
            # The others are replaced by copies of these, so that late stages are tested as well.
            state = select(state, going[torch.arange(patients) % len(going)])
    return ""


def _target(simulator: Simulator, step: Step) -> Tensor:
    if step.state.truth.stage == simulator.horizon:
        return step.reward
    later = simulator.v_star(step.state.truth)
    return step.reward + (later if step.left is None else later.where(~step.left, 0))


def _miss(
    simulator: Simulator,
    state: State,
    action: Tensor,
    targets: Tensor,
    claimed: Tensor,
    slack: float,
) -> float:
    """The root mean square of the error in `claimed`, if it is more than chance; otherwise 0."""
    first, second = (half.mean(dim=1) for half in (targets - claimed[:, None]).chunk(2, dim=1))
    x = torch.cat([claimed[:, None], state.truth.covariates[:, :_MOST_COLUMNS]], dim=1).double()
    x = ((x - x.mean(dim=0)) / (x.std(dim=0, correction=0) + 1e-9)).clamp(-3, 3) / 3
    x, arms = torch.nn.functional.pad(x, (1, 0), value=1.0), _codes(simulator, action)
    by_arm = (arms[:, :_MOST_ARMS, None] * x[:, None]).flatten(1)
    linear = torch.cat([x, arms, by_arm], dim=1) * ((first + second) / 2)[:, None]
    tests, products = simulator.horizon * linear.shape[1], first * second
    tilted = differs_from_zero(linear.mean(dim=0), linear, len(x), slack, tests)
    square = products.mean().clamp(min=0)
    if tilted.any() or differs_from_zero(square, products, len(x), slack**2, simulator.horizon):
        return max(math.sqrt(square), float(linear.mean(dim=0).abs().max()))
    return 0.0


def _codes(simulator: Simulator, action: Tensor) -> Tensor:
    """Functions of the action, of size 1 at most, that an error may follow."""
    if simulator.doses is None:
        return one_hot(action, simulator.arms)
    unit = simulator.doses.to_unit(action)
    return torch.cat([unit, unit.square() - 1 / 3], dim=1)
