"""Choosing between the clone and its moves, by what held-out patients say of them."""

from typing import Any, NamedTuple

from stagewise.agents.policies.layers import Tensors
from stagewise.agents.safe.check import Verdict
from stagewise.agents.valuation import Figure


class Trial(NamedTuple):
    """The moves after some steps. After none they are the clone, whose gain is exactly 0."""

    moves: Tensors
    steps: int
    reach: float
    price: float
    gain: Figure
    caution: float  # the standard errors that count against the gain
    verdict: Verdict | None  # if the log has a limit

    @property
    def is_safe(self) -> bool:
        """Whether it is thought to keep any limit."""
        return self.verdict is None or self.verdict.is_safe

    @property
    def cautious_gain(self) -> float:
        """The least that it is thought to gain."""
        return self.gain.mean - self.caution * self.gain.stderr

    def describe(self) -> dict[str, Any]:
        """For `policy.info`."""
        found = {"gradient steps": self.steps, "reach": self.reach, "gain": self.gain.mean}
        found |= {"gain stderr": self.gain.stderr, "cautious gain": self.cautious_gain}
        return found | ({"price": self.price} | self.verdict.estimate() if self.verdict else {})


def chosen(trials: list[Trial]) -> Trial:
    """The safe trial with the surest gain, or else the cheapest."""
    if safe := [trial for trial in trials if trial.is_safe]:
        return _surest(safe)
    return min(trials, key=lambda trial: trial.verdict.most_cost if trial.verdict else 0)


def findings(trials: list[Trial]) -> dict[str, Any]:
    """For `policy.info`. There are no trials if the log is too small for them."""
    if not trials:
        reason = "Too few patients to judge a move, so the policy is the clone."
        return {"leaves the clone": False, "reason": reason, "trials": []}
    best = chosen(trials)
    gain = (best if best.steps else _surest(trials[1:])).gain
    reason = (
        f"On held-out patients, moving the doses changed the clone's return by {gain.mean:.3g} "
        f"(standard error {gain.stderr:.2g}), so the policy "
        f"{'makes that move' if best.steps else 'stays the clone'}."
    )
    found = {"leaves the clone": best.steps > 0, "reason": reason}
    return found | best.describe() | {"trials": [trial.describe() for trial in trials]}


def _surest(trials: list[Trial]) -> Trial:
    return max(trials, key=lambda trial: trial.cautious_gain)
