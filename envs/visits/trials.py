"""What trial episodes show of a problem, before its visits can be chosen."""

from typing import NamedTuple

import torch
from torch import Tensor

from stagewise.core.devices import CPU
from stagewise.core.errors import StagewiseError
from stagewise.core.seeding import Noise, borrowed_global_rng, derive_seed
from stagewise.core.utilities.nested import same
from stagewise.envs.records import StateTensors, Step
from stagewise.envs.references import uniform
from stagewise.envs.stepper import Stepper

_COMPARED, _TREATED = 64, 256  # patients; the second is for each interval
_RIDGE = 1e-3  # for each row


def at_stage(stepper: Stepper, stage: int, patients: StateTensors) -> StateTensors:
    """With the mask that these patients would have at this stage."""
    return stepper.masked(stage, patients._replace(allowed=None))


def require_one_law(stepper: Stepper) -> None:
    """Refuse a problem in which the same patients and noise fare otherwise at a later stage."""

    def step(stage: int, patients: StateTensors, action: Tensor, seed: int) -> Step:
        with borrowed_global_rng(seed):
            state = stepper.state(stage, at_stage(stepper, stage, patients))
            return stepper.step(state, action, Noise(seed))

    noise, last = Noise(0), stepper.horizon - 1
    patients = stepper.reset(_COMPARED, noise).tensors
    for stage in [last] if stepper.declaration.stationary else range(1, last + 1):
        choice = uniform(stepper.state(0, patients).truth)
        action = stepper.actions.draw(choice, noise, _COMPARED)[0]
        first, later = (step(one, patients, action, stage) for one in (0, stage))
        shown = [
            (one.reward, dict(one.outcome.measures), stage < last and (one.state.tensors, one.left))
            for one in (first, later)
        ]
        if not same(*shown):
            raise StagewiseError(
                "Visits can be chosen only if the dynamics do not depend on the stage, but the "
                f"same patients fare otherwise at stage {stage + 1} than at the first."
            )
        patients = first.state.tensors


class Outlook(NamedTuple):
    """A quadratic in the true covariates that predicts the return to come, in standard units."""

    centre: Tensor
    spread: Tensor
    slopes: Tensor
    level: Tensor

    def __call__(self, covariates: Tensor) -> Tensor:
        """`[n]` from `[n, p]`. It is low for the sick."""
        return _curves((covariates - self.centre) / self.spread) @ self.slopes - self.level


def _curves(scores: Tensor) -> Tensor:
    bounded = scores.clamp(-4, 4)
    return torch.cat([bounded, bounded.square()], dim=1)


def under_the_rule(stepper: Stepper, intervals: Tensor, price: float) -> tuple[int, Outlook]:
    """The place of the fixed interval at which the problem's rule does best, and the outlook."""
    every = intervals.to(CPU).repeat_interleave(_TREATED)
    noise, running = Noise(derive_seed(0, "visits")), torch.ones_like(every, dtype=torch.bool)
    state, stages = stepper.reset(len(every), noise), []
    action = state.truth.last_action
    for stage in range(stepper.horizon):
        is_seen = stage % every == 0
        chosen = stepper.best(state.truth)
        action = chosen.where(is_seen.view(-1, *[1] * (chosen.ndim - 1)), action)
        step = stepper.step(state, action, noise)
        stages.append((state.truth.covariates, running, step.reward.where(running, 0), is_seen))
        state, running = step.state, running if step.left is None else running & ~step.left
        if not running.any():
            break
    covariates, present, rewards, seen = map(torch.stack, zip(*stages, strict=True))
    net = (rewards - price * (seen & present)).sum(dim=0).view(-1, _TREATED).mean(dim=1)
    return int(net.argmax()), _outlook(covariates[present].double(), rewards.double(), present)


def _outlook(x: Tensor, rewards: Tensor, present: Tensor) -> Outlook:
    to_come = rewards.flip(0).cumsum(0).flip(0)
    y = (to_come - to_come.sum(dim=1, keepdim=True) / present.sum(dim=1, keepdim=True))[present]
    centre, spread = x.mean(dim=0), x.std(dim=0).where(x.std(dim=0) > 0, 1)
    curves = _curves((x - centre) / spread)
    centred = curves - curves.mean(dim=0)
    gram = centred.T @ centred + _RIDGE * len(x) * torch.eye(centred.shape[1])
    slopes = torch.linalg.solve(gram, centred.T @ y)
    slopes = slopes / (centred @ slopes).std().clamp(min=1e-12)
    return Outlook(*(part.float() for part in (centre, spread, slopes, (curves @ slopes).mean())))
