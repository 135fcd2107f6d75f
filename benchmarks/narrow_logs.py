"""The agents for doses on narrow logs of unseen problems: python benchmarks/narrow_logs.py.

Each of 20 instances of `generated-doses` is logged under a rule that was drawn without regard to
it, with noise of a twentieth of the doses' range.
"""

import numpy as np
import torch

from stagewise.agents import make_agent
from stagewise.agents.registry import agents_with
from stagewise.envs import Simulator
from stagewise.evaluation import evaluate
from stagewise.offline_data import DoseNoise, collect

AGENTS = agents_with(doses=True, online=False, fine_tunes=False)
INSTANCES, PATIENTS, NOISE = 20, 800, 0.05


def gains(instance: int) -> list[float]:
    """Each agent's score less that of the log's policy."""
    problem = Simulator("generated-doses", instance)
    draws = torch.Generator().manual_seed(instance)
    slopes = torch.randn(problem.covariates, 1, generator=draws) / problem.covariates**0.5
    behavior = DoseNoise(lambda seen: 0.5 + 0.2 * (seen.covariates @ slopes).tanh(), NOISE)
    log = collect(problem, PATIENTS, behavior, seed=1)
    policies = [make_agent(name, feedback="stage", seed=instance).fit(log) for name in AGENTS]
    logged, *scores = (evaluate(one, problem, 2000, seed=2).score for one in [behavior, *policies])
    return [score - logged for score in scores]


if __name__ == "__main__":
    torch.set_num_threads(1)
    found = np.array([gains(instance) for instance in range(INSTANCES)])
    print("| score less the log's | mean | worst |\n| --- | ---: | ---: |")
    for column in np.argsort(-found.mean(axis=0), kind="stable"):
        own = found[:, column]
        print(f"| `{AGENTS[column]}` | {own.mean():z.1f} | {own.min():z.1f} |")
