"""The labels and seeds that mean the same in every study."""

from collections.abc import Iterable
from typing import Literal

from stagewise.envs.problems import PROBLEMS

Choice = Literal["default", "tuned", "offline"]  # how a run's setting is chosen among the trials
TUNING_FROM = 500  # seeds from here up are for tuning, and those below for reporting
# A leaderboard's budget of steps: 100,000, rounded up to whole rollouts of Stable-Baselines3's PPO.
ONLINE_STEPS = 102_400
THEN_ONLINE = "-then-online"  # after a track's name, for the agents that have both fit and learn
# The labels of a problem's controls: with its ability, without it, and blind to the covariates.
WITH, WITHOUT, BLIND = CONTROLS = ("control-with", "control-without", "control-blind")
REFERENCES = {
    "oracle": "The rule that results are scored against",
    "lookahead": "The oracle, also counting a treatment's effect on later base rewards",
    "behavior": "The policy that made the log",
    "random": "Every allowed treatment alike",
    "least-cost": "Under a limit: the policy with the least cost",
}
PROBLEM_REFERENCES = {
    name: line for problem in PROBLEMS.values() for name, line in problem.references.items()
}


def is_online(track: str) -> bool:
    """Whether a track's agents treat patients themselves, with or without a log before."""
    return track == "online" or track.endswith(THEN_ONLINE)


def seed_words(some: Iterable[int]) -> str:
    """Some seeds, as a phrase."""
    seeds = sorted(set(some))
    if len(seeds) == 1:
        return f"seed {seeds[0]}"
    if len(seeds) > 2 and seeds[-1] - seeds[0] == len(seeds) - 1:
        return f"seeds {seeds[0]} to {seeds[-1]}"
    return f"seeds {', '.join(map(str, seeds[:-1]))} and {seeds[-1]}" if seeds else "no seed"
