"""Choosing between the clone and its moves, by what held-out patients say of them."""

from typing import Any, NamedTuple

from stagewise.agents.policies.layers import Tensors
from stagewise.agents.valuation import Figure
from stagewise.core.costs import Limit, as_table


class Trial(NamedTuple):
    """The moves after some steps. After none they are the clone, whose gain is exactly 0."""

    moves: Tensors
    steps: int
    price: float
    gain: Figure
    cost: Figure


class Judge(NamedTuple):
    """`caution` and `margin` are the standard errors that count against a gain and a cost."""

    limit: Limit | None
    caution: float
    margin: float

    def is_safe(self, trial: Trial) -> bool:
        """Whether it is thought to keep the limit."""
        return self.limit is None or self._most_cost(trial) <= self.limit.bound

    def chosen(self, trials: list[Trial]) -> Trial:
        """The safe trial with the surest gain, or else the cheapest."""
        safe = [trial for trial in trials if self.is_safe(trial)]
        return max(safe, key=self._least_gain) if safe else min(trials, key=self._most_cost)

    def findings(self, trials: list[Trial]) -> dict[str, Any]:
        """For `policy.info`. There are no trials if the log is too small for them."""
        found: dict[str, Any] = {"leaves the clone": False}
        reason, is_safe = "Too few patients to judge a move, so the policy is the clone.", False
        if trials:
            chosen = self.chosen(trials)
            shown = chosen if chosen.steps else max(trials[1:], key=self._least_gain)
            found = {"leaves the clone": chosen.steps > 0} | self._describe(chosen)
            found["cautious gain"] = self._least_gain(chosen)
            is_safe = self.is_safe(chosen)
            reason = (
                f"On held-out patients, moving the doses changed the clone's return by "
                f"{_in_words(shown.gain)}, so the policy "
                f"{'makes that move' if chosen.steps else 'stays the clone'}."
            )
            if self.limit is not None:
                reason += f" Its estimated cost is {_in_words(chosen.cost)}."
        if self.limit is not None:
            found |= {"limit": as_table(self.limit), "thought to keep the limit": is_safe}
            reason += f" It {'should' if is_safe else 'may not'} keep the limit {self.limit}."
        return found | {"reason": reason, "trials": list(map(self._describe, trials))}

    def _least_gain(self, trial: Trial) -> float:
        return trial.gain.mean - self.caution * trial.gain.stderr

    def _most_cost(self, trial: Trial) -> float:
        return trial.cost.mean + self.margin * trial.cost.stderr

    def _describe(self, trial: Trial) -> dict[str, Any]:
        gain = {"gain": trial.gain.mean, "gain stderr": trial.gain.stderr}
        cost = {"estimated cost": trial.cost.mean, "cost stderr": trial.cost.stderr}
        priced = {} if self.limit is None else {"price": trial.price} | cost
        return {"gradient steps": trial.steps} | gain | priced


def _in_words(figure: Figure) -> str:
    return f"{figure.mean:.3g} (standard error {figure.stderr:.2g})"
