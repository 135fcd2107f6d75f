"""Agents that make a common mistake, to measure what it costs."""

from dataclasses import dataclass

from stagewise.agents import FQI, FittedPolicy
from stagewise.offline_data import Dataset


@dataclass(frozen=True, kw_only=True)
class CensoredAsDeaths(FQI):
    """Fitted-Q iteration that takes each censored time for a death."""

    def fit(self, data: Dataset) -> FittedPolicy:
        return super().fit(data.replace(censored=None))
