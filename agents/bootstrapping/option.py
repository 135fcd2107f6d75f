"""The option `support`, which this project's agents for arms have."""

from dataclasses import dataclass

from stagewise.agents.base import Agent
from stagewise.agents.bootstrapping.groups import fit_support
from stagewise.agents.training import Training
from stagewise.core.utilities.options import Index
from stagewise.offline_data import Dataset


@dataclass(frozen=True, kw_only=True)
class Bootstrapping(Agent):
    """An agent whose policy keeps the log's treatment wherever its own is too rare in the log.

    Attributes:
        support: how many decisions like this one must have had a treatment, for the policy to give
            it in place of the log's usual one. 0 lets it give any. See docs/methods.md.
    """

    support: Index = 10

    def _idle(self, data: Dataset) -> dict[str, str]:
        return super()._idle(data) | ({"support": "it is for arms"} if data.doses else {})

    def _near_the_log(self, training: Training) -> Training:
        if not training.data.doses:
            training.bounds = fit_support(training, self.support)
        return training
