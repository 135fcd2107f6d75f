"""Any offline agent, with a price on the cost."""

import dataclasses
from typing import Any

from stagewise.agents.dosing.training import DoseTraining
from stagewise.agents.history import past_matters
from stagewise.agents.policies.fitted import is_ours
from stagewise.agents.registry import register
from stagewise.agents.safe.check import KeepsLimit
from stagewise.agents.safe.costs import cost_training
from stagewise.agents.training import Training
from stagewise.agents.wrapping import Wrapping, info_of, with_info
from stagewise.offline_data import Dataset


@register("lagrangian")
@dataclasses.dataclass(frozen=True, kw_only=True)
class Lagrangian(KeepsLimit, Wrapping):
    """Any offline agent, on the reward less a price times the cost, at the least safe price.

    A price is safe if an off-policy estimate of its policy's cost, plus a margin for that
    estimate's error, is within the log's limit. The price starts at 0, grows until it is safe, and
    is then found by bisection. Each takes one fit of the learner, and `policy.info` has them all.
    Source: Le, Voloshin and Yue (2019), "Batch Policy Learning under Constraints".

    Attributes:
        history: what the estimate of the cost sees. The learner has an option of its own.
    """

    search_space = {"margin": (0.5, 3.0), "fits": [4, 8, 12]}

    def _fit_doses(self, training: DoseTraining) -> Any:
        return self._fit(training)

    def _fit(self, training: Training) -> Any:
        data, doses = training.data, bool(training.data.doses)
        if data.limit is None:
            learned = self._learner(doses, self.feedback).fit(data)
            training.info |= {"limit": None, "price": 0.0}
        else:
            learned = self._at_least_safe_price(training)
        return with_info(learned, training.info | {"learner": info_of(learned)})

    def _at_least_safe_price(self, training: Training) -> Any:
        data, doses = training.data, bool(training.data.doses)
        # A total that the last state explains can be paid at the last stage. Each stage's cost is
        # then charged at once, which is far easier to learn from than their sum.
        staged = self.feedback == "total" and self._makes_learner and not _needs_total(training)
        training.info["costs charged by stage"] = staged or self.feedback == "stage"
        if staged:
            data = data.replace(rewards=data._arrays().paid_rewards("total"))

        def at_price(price: float) -> Any:
            learner = self._learner(doses, "stage" if staged else self.feedback)
            learned = learner.fit(_priced(data, price))
            # Its values would be of the priced rewards, and not of the problem's own.
            return learned._without_critic() if is_ours(learned) else learned

        costs = cost_training(training.data, self)
        first = (costs.outcome_scale or 1) / (training.outcome_scale or 1)
        return self._retreat(training, at_price, first)


def _needs_total(training: Training) -> bool:
    return bool(training.data.doses) or past_matters(training)


def _priced(data: Dataset, price: float) -> Dataset:
    """The log with the price taken from its rewards. It has no limit left to keep."""
    assert data.costs is not None
    charges = price * data.costs
    rewards = None if data.rewards is None else data.rewards - charges
    outcome = data.outcome - charges.sum(dim=1) if rewards is None else rewards.sum(dim=1)
    return data.replace(rewards=rewards, outcome=outcome, limit=None)
