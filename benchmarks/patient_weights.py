"""How well `swl-adaptive` tells which decisions matter: python benchmarks/patient_weights.py.

On `generated`, with 4,000 patients and nothing hidden, it prints each instance's rank correlation
between the patient weights and the exact spread of Q* across the arms, over the logged decisions.
"""

import numpy as np
import torch
from scipy.stats import spearmanr

from stagewise.agents import AdaptiveSWL
from stagewise.core.policy import logged_observations
from stagewise.envs import Scenario, Simulator
from stagewise.offline_data import collect


def correlation(seed: int) -> float:
    simulator = Simulator(Scenario.preset("generated", hidden=0.0), seed)
    data = collect(simulator, 4000, "source", seed)
    policy = AdaptiveSWL(seed=seed).fit(data)
    values = torch.stack([simulator.q_star(seen) for seen in logged_observations(policy, data)], 1)
    spread = values.amax(dim=2) - values.amin(dim=2)
    return spearmanr(policy.patient_weights(data)[data.mask], spread[data.mask]).statistic


if __name__ == "__main__":
    found = [correlation(seed) for seed in range(5)]
    print(f"The mean rank correlation is {np.mean(found):.2f}. Instances 0 to 4 give", end=" ")
    print(", ".join(f"{value:.2f}" for value in found) + ".")
