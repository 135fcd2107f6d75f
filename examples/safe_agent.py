"""An agent that keeps a limit on harm, with arms or doses. From this folder:

stagewise benchmark --suite safe --agents safe_agent:SpendThenStop --jobs 2
"""

from typing import Any

import torch

from stagewise.agents import QLearning
from stagewise.core import Observation, Policy
from stagewise.envs import Scenario, Simulator
from stagewise.evaluation import evaluate
from stagewise.offline_data import Dataset, collect


class SpendThenStop:
    """Follow Q-learning while a patient's budget lasts, and then give the cheapest treatment."""

    def fit(self, data: Dataset) -> Policy:
        assert data.costs is not None, "The log needs a limit."
        costs = data.costs[data.mask]
        cheapest = data.actions[data.mask][costs.argmin()]
        return Budgeted(QLearning().fit(data), cheapest, usual_cost=float(costs.mean()))


class Budgeted(Policy):
    def __init__(self, greedy: Policy, cheapest: torch.Tensor, usual_cost: float) -> None:
        self.greedy, self.cheapest, self.usual_cost = greedy, cheapest, usual_cost

    def act(self, observation: Observation, memory: Any) -> tuple[torch.Tensor, Any]:
        assert observation.limit is not None and observation.cost_so_far is not None
        actions, memory = self.greedy.act(observation, memory)
        left = observation.limit.bound - observation.cost_so_far
        actions[left < self.usual_cost] = self.cheapest
        return actions, memory


if __name__ == "__main__":
    simulator = Simulator(Scenario.preset("sepsis", horizon=5, limit={"drugs": 2}))
    policy = SpendThenStop().fit(collect(simulator, 1000, "uniform"))
    result = evaluate(policy, simulator, floor="least-cost", device="cpu")
    print(f"It has a cost {result.cost:.2f} of 2, and is within the limit: {result.within_limit}.")
