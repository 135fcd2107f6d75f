"""What a log says of policies that were fitted to it, to choose among them by."""

import numpy as np

from stagewise.agents.base import Agent, fitting
from stagewise.agents.dosing.moves import LoggedRule
from stagewise.agents.dosing.training import DoseTraining
from stagewise.agents.dosing.valuation import Gain, dose_gains
from stagewise.agents.history import prognosis
from stagewise.agents.safe.costs import CostModel
from stagewise.agents.training import Training
from stagewise.agents.valuation import CAUTION, error_of_gain, regime_outcomes
from stagewise.core.policy import Policy
from stagewise.offline_data import Dataset


class Appraiser:
    """`auto`'s criterion, on the whole log. What all policies share is fitted once, here."""

    def __init__(self, data: Dataset, seed: int) -> None:
        self._data, self._seed = data, seed
        agent = Agent(feedback="total" if data.rewards is None else "stage", seed=seed)
        with fitting():
            self._training = training = (DoseTraining if data.doses else Training)(data, agent)
            self._costs = CostModel(data, agent) if data.limit else None
            if isinstance(training, DoseTraining):
                self._usual = LoggedRule.of(training).band.usual.transpose(0, 1).numpy()
            else:
                self._explained = prognosis(training)
                training.propensities  # noqa: B018

    @fitting()
    def value(self, policy: Policy) -> float:
        """The log's mean return, plus the policy's estimated gain less its share of caution."""
        return float(self._training.raw_outcome.mean()) + self._gain(policy)

    @fitting()
    def cost(self, policy: Policy) -> float | None:
        """Under a limit, the policy's estimated cost plus its share of caution."""
        if self._costs is None:
            return None
        found = self._costs.estimate(policy)
        return found.mean + CAUTION * found.stderr

    def _gain(self, policy: Policy) -> float:
        training, recommended = self._training, policy.recommend(self._data)
        if isinstance(training, DoseTraining):
            assert self._data.doses
            wanted = self._data.doses.to_unit(recommended).nan_to_num().double().numpy()
            gains, noise = dose_gains(training, {"policy": wanted}, self._seed)
            return Gain.of(training, wanted, self._usual, gains["policy"], noise).cautious
        chosen, logged = recommended.T.clamp(min=0), training.outcome.numpy() - self._explained
        terms = regime_outcomes(training, chosen, self._explained)
        error = error_of_gain(training, chosen, terms, logged, np.ones(len(logged), bool))
        return (float((terms - logged).mean()) - CAUTION * error) / (training.outcome_scale or 1)
