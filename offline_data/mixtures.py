"""Logs that several behaviour policies made, each for its own share of the patients."""

import math
import re
from typing import Any

import numpy as np

from stagewise.core.errors import StagewiseError
from stagewise.core.seeding import derive_seed
from stagewise.envs import Simulator
from stagewise.offline_data.behaviors import LEVELS, noisy_oracle

_REPLAY_PARTS = 10
_PLUS = re.compile(r"(?<![\d.][eE])\+|\+(?!\d)")  # but not that of an exponent


def behavior_parts(behavior: Any, simulator: Simulator) -> list[tuple[float, Any]]:
    """Each behaviour in a mixture, with its share. Anything else is its own only part."""
    if not isinstance(behavior, str) or behavior in simulator.references:
        return [(1.0, behavior)]
    if behavior == "medium-expert":
        return [(0.5, "medium"), (0.5, "expert")]
    if behavior == "replay":
        levels = np.linspace(0, LEVELS["expert"], _REPLAY_PARTS).tolist()
        return [(1 / _REPLAY_PARTS, noisy_oracle(simulator, level)) for level in levels]
    if (found := terms(behavior)) == [(1.0, behavior)]:
        return found
    total = sum(weight for weight, _ in found)
    return [
        (weight / total * share, part)
        for weight, name in found
        for share, part in behavior_parts(name, simulator)
    ]


def seeded_parts(
    behavior: Any, simulator: Simulator, patients: int, seed: int
) -> list[tuple[Any, int, int]]:
    """Each behaviour of a log, in order, with the number of its patients and their seed."""
    shares, parts = zip(*behavior_parts(behavior, simulator), strict=True)
    if len(parts) == 1:
        return [(parts[0], patients, seed)]
    seeds = (derive_seed(seed, "part", number) for number in range(len(parts)))
    return list(zip(parts, part_sizes(list(shares), patients), seeds, strict=True))


def terms(behavior: str) -> list[tuple[float, str]]:
    """The weights and names in a sum such as `3*uniform+expert`."""
    found = []
    for term in _PLUS.split(behavior):
        number, times, name = term.rpartition("*")
        try:
            weight = float(number) if times else 1.0
        except ValueError:
            weight = math.nan
        if not (0 < weight < math.inf and name.strip()):
            raise StagewiseError(
                f"Cannot read the behavior {behavior!r}. A mixture is a sum of names, each with "
                "any weight above 0, such as 3*uniform+epsilon:0.1."
            )
        found.append((weight, name.strip()))
    return found


def part_sizes(shares: list[float], patients: int) -> list[int]:
    """Whole numbers of patients that add up to `patients`."""
    return np.diff((patients * np.cumsum(shares)).round(), prepend=0).astype(int).tolist()
