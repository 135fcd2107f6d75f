"""The score, which puts a floor at 0 and the oracle at 100, and its standard error."""

import functools
import math
from typing import NamedTuple

import torch
from torch import Tensor

from stagewise.core.utilities.nested import map_tensors
from stagewise.envs import Simulator
from stagewise.envs.contract.bellman import differs_from_zero
from stagewise.evaluation.rollouts.tally import Sums


class Totals(NamedTuple):
    """Patients' sums under one policy."""

    means: Sums
    sample: Sums  # the first block, which is enough to tell how they vary together


class Score(NamedTuple):
    """A score, and the loss against the oracle that it was formed from."""

    score: float
    stderr: float
    loss: float


def contradicts_oracle(
    simulator: Simulator, own: Totals, oracle: Totals, chance: Totals, patients: int
) -> bool:
    """Whether the returns show that an oracle which claims to be exact is not.

    No policy may beat it. With Q*, each policy must fall short of it by its summed regrets.
    """

    def excess(sums: Sums, best: Sums) -> Tensor:
        return sums.rewards + sums.regrets - best.rewards

    size = float(oracle.sample.rewards.abs().mean())
    for policy in (own, chance):
        mean, sample = excess(policy.means, oracle.means), excess(policy.sample, oracle.sample)
        slack = 1e-4 * size + 10 * max(float(sample.abs().max()), size) / patients
        if differs_from_zero(
            mean if simulator.has_q_star else mean.clamp(min=0), sample, patients, slack
        ):
            return True
    return bool(oracle.means.regrets > 1e-4 * size + 1e-12)


def mixed(parts: list[tuple[float, Totals]]) -> Totals:
    """Those of policies that each treat a share of the patients."""
    weighted = [map_tensors(functools.partial(torch.mul, share), own) for share, own in parts]
    means, sample = (
        Sums._make(map(sum, zip(*own, strict=True))) for own in zip(*weighted, strict=True)
    )
    return Totals(means, sample)


def score(
    own: Totals,
    oracle: Totals,
    floor: Totals,
    patients: int,
    exact: bool,
    exact_gap: float | None = None,
) -> Score:
    """100 (1 - loss / the floor's loss), all policies having met the same patients.

    A loss is the sum of regrets if those are `exact`, and otherwise the gap in returns. If the
    floor is the random policy, its loss may be known, as `exact_gap`. Unless the oracle is above
    the floor, there is no score.
    """
    if not exact:
        lost, missed = (oracle.sample.rewards - policy.sample.rewards for policy in (own, floor))
        loss, gap = (float(oracle.means.rewards - policy.means.rewards) for policy in (own, floor))
    else:
        lost, missed = own.sample.regrets, floor.sample.regrets
        loss, gap = float(own.means.regrets), float(floor.means.regrets)
    if exact and exact_gap is not None:
        # Regrets and advantages over chance add up to the gap on average. How far they miss it is
        # pure noise, so the part of the regrets that goes with that can be taken out.
        noise = own.sample.regrets + own.sample.advantages
        noise = noise - noise.mean()
        slope = float(noise @ lost / (noise @ noise)) if noise.any() else 0.0
        loss -= slope * (float(own.means.regrets + own.means.advantages) - exact_gap)
        lost, missed, gap = lost - slope * noise, 0 * missed, exact_gap
    if not gap > 0:
        return Score(math.nan, math.nan, loss)
    spread = float((lost - loss / gap * missed).std()) if len(lost) > 1 else math.inf
    points = round(100 * (1 - loss / gap), 4) + 0.0  # so that chance is 0, not float32 dust
    return Score(points, 100 * spread / gap / math.sqrt(patients), loss)
