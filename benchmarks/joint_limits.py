"""Problems outside the joint learner's model: python benchmarks/joint_limits.py.

Prints the share of optimal decisions on new patients, over 10 seeds. Each problem has two stages,
five independent covariates and 2,000 randomised patients.
"""

from collections.abc import Callable

import numpy as np

from stagewise.agents import SAL, Joint, QLearning
from stagewise.core.utilities.arrays import Array
from stagewise.offline_data import Dataset

# From covariates [n, T, p] to each stage's treatment effect [n, T].
EFFECTS: dict[str, Callable[[Array], Array]] = {
    "the first stage's x1, at both stages": lambda x: x[:, [0, 0], 0],
    "sin(4 x1)": lambda x: np.sin(4 * x[..., 0]),
    "x1 x2 x3": lambda x: x[..., :3].prod(axis=2),
    "x2 if x1 > 0, else x3": lambda x: np.where(x[..., 0] > 0, x[..., 1], x[..., 2]),
}
AGENTS = {
    "`joint`": Joint(),
    "Q-learning, full history": QLearning(history="full"),
    "Q-learning, forest": QLearning(regressor="forest"),
    "SAL, MLP": SAL(rule="mlp", ridge=0.1, steps=300),
}


def draw(effect: Callable[[Array], Array], rng: np.random.Generator) -> tuple[Dataset, Array]:
    x, actions = rng.normal(size=(2000, 2, 5)), rng.integers(2, size=(2000, 2))
    outcome = ((2 * actions - 1) * effect(x)).sum(axis=1) + rng.normal(size=2000)
    return Dataset(x, actions, outcome, propensities=np.full((2000, 2), 0.5)), effect(x)


def accuracies(effect: Callable[[Array], Array], seed: int) -> list[float]:
    rng = np.random.default_rng(seed)
    (train, _), (test, truth) = draw(effect, rng), draw(effect, rng)
    policies = (agent.fit(train) for agent in AGENTS.values())
    return [(policy.recommend(test).numpy() == (truth > 0)).mean() for policy in policies]


if __name__ == "__main__":
    print("| treatment effect |", " | ".join(AGENTS), "|")
    print("| --- " * (len(AGENTS) + 1) + "|")
    for name, effect in EFFECTS.items():
        means = np.mean([accuracies(effect, seed) for seed in range(10)], axis=0)
        print(f"| {name} |", " | ".join(f"{mean:.2f}" for mean in means), "|", flush=True)
