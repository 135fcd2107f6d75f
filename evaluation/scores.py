"""The score, which puts chance at 0 and the oracle at 100, and its standard error."""

import math
from typing import NamedTuple

from torch import Tensor

from stagewise.envs import Simulator


class Totals(NamedTuple):
    """Patients' sums of rewards, regrets and advantages under one policy, as in `Tally`."""

    means: Tensor  # [3]
    sample: Tensor  # [3, m] the first block, which is enough to tell how they vary together


class Score(NamedTuple):
    """A score, and the loss against the oracle that it was formed from."""

    score: float
    stderr: float
    loss: float


def score(
    simulator: Simulator, own: Totals, oracle: Totals, chance: Totals, patients: int
) -> Score:
    """100 (1 - loss / the loss of chance), all policies having met the same patients.

    A loss is the sum of exact regrets if Q* is known, and otherwise the gap in returns.
    """
    if not simulator.has_q_star:
        lost, missed = (oracle.sample[0] - policy.sample[0] for policy in (own, chance))
        loss, gap = (float(oracle.means[0] - policy.means[0]) for policy in (own, chance))
    else:
        lost, missed = own.sample[1], chance.sample[1]
        loss, gap = float(own.means[1]), float(chance.means[1])
    if (exact_gap := simulator.dynamics._gap) is not None:
        # Regrets and advantages over chance add up to the gap on average. How far they miss it is
        # pure noise, so the part of the regrets that goes with that can be taken out.
        noise = own.sample[1:].sum(dim=0)
        noise = noise - noise.mean()
        slope = float(noise @ lost / (noise @ noise)) if noise.any() else 0.0
        loss -= slope * (float(own.means[1:].sum()) - exact_gap)
        lost, missed, gap = lost - slope * noise, 0 * missed, exact_gap
    if not gap:
        return Score(math.nan, math.nan, loss)
    spread = float((lost - loss / gap * missed).std()) if len(lost) > 1 else math.inf
    points = round(100 * (1 - loss / gap), 4) + 0.0  # so that chance is 0, not float32 dust
    return Score(points, 100 * spread / abs(gap) / math.sqrt(patients), loss)
