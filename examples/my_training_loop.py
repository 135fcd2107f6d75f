"""Train in plain torch on every task of the leaderboard, submit each policy, and print the rank.

python my_training_loop.py
"""

import torch
from torch import nn

from stagewise.evaluation import load_tasks, rank_agents
from stagewise.offline_data import Dataset

FOLDER, AGENT = "results/mine", "monte-carlo-q"


def train(data: Dataset, steps: int = 150) -> nn.Module:
    """Regress each decision's return on its observation and action: Q of the logging policy."""
    log = {name: torch.from_numpy(rows) for name, rows in data.to_transitions().items()}
    rewards = torch.zeros(len(data), data.horizon)
    rewards[log["episodes"], log["stages"]] = log["rewards"]
    returns = rewards.flip(1).cumsum(1).flip(1)[log["episodes"], log["stages"]]
    returns = (returns - returns.mean()) / returns.std()

    size = log["observations"].shape[1]
    q = nn.Sequential(
        nn.BatchNorm1d(size), nn.Linear(size, 64), nn.ReLU(), nn.Linear(64, data.arms)
    )
    optimizer = torch.optim.AdamW(q.parameters(), lr=3e-3, weight_decay=3.0)
    for _ in range(steps):
        rows = torch.randint(len(returns), (512,))
        values = q(log["observations"][rows]).gather(1, log["actions"][rows, None])[:, 0]
        optimizer.zero_grad()
        nn.functional.mse_loss(values, returns[rows]).backward()
        optimizer.step()
    return q  # a module's outputs are read as Q-values, and the best allowed action is taken


if __name__ == "__main__":
    for task in load_tasks("core-3"):
        torch.manual_seed(task.seed)
        result = task.submit(train(task.data), FOLDER, agent=AGENT)
        print(f"{task.name}, seed {task.seed}: {result.score:.1f}")

    ranking = rank_agents(FOLDER)
    rank, score = ranking.loc[AGENT, ["rank", "score"]]
    print(f"{AGENT} has rank {rank:.0f} of {ranking['rank'].count()}, with a score of {score:.1f}.")
