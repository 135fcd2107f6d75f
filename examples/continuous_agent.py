"""TD3+BC in one short file, in the manner of CORL, scored on a dosing problem."""

import copy

import torch
from torch import Tensor, nn

from stagewise.core import Policy, as_policy
from stagewise.evaluation import evaluate
from stagewise.offline_data import Dataset, standard_dataset


def network(inputs: int, outputs: int) -> nn.Sequential:
    return nn.Sequential(nn.Linear(inputs, 64), nn.ReLU(), nn.Linear(64, outputs))


class TD3BC:
    def __init__(self, steps: int = 600, alpha: float = 2.5, seed: int = 0) -> None:
        self.steps, self.alpha, self.seed = steps, alpha, seed

    def fit(self, data: Dataset) -> Policy:
        torch.manual_seed(self.seed)
        log = {name: torch.from_numpy(array) for name, array in data.to_transitions().items()}
        states, after, ended = log["observations"], log["next_observations"], log["terminals"]
        actions, rewards = data.doses.to_unit(log["actions"]), log["rewards"] / log["rewards"].std()
        actor = nn.Sequential(network(states.shape[1], actions.shape[1]), nn.Tanh())
        critics = nn.ModuleList(network(states.shape[1] + actions.shape[1], 1) for _ in range(2))
        targets = copy.deepcopy(critics)
        optimizers = [torch.optim.AdamW(part.parameters(), 3e-3) for part in (critics, actor)]

        def q(pair: nn.ModuleList, state: Tensor, action: Tensor) -> Tensor:
            return torch.cat([critic(torch.cat([state, action], dim=1)) for critic in pair], dim=1)

        def descend(loss: Tensor, optimizer: torch.optim.Optimizer) -> None:
            optimizer.zero_grad()
            loss.backward()
            optimizer.step()

        for _ in range(self.steps):
            rows = torch.randint(len(states), (256,))
            state, action = states[rows], actions[rows]
            with torch.no_grad():
                nearby = (actor(after[rows]) + 0.2 * torch.randn_like(action)).clamp(-1, 1)
                wanted = rewards[rows] + ~ended[rows] * q(targets, after[rows], nearby).amin(dim=1)
                for target, critic in zip(targets.parameters(), critics.parameters(), strict=True):
                    target.lerp_(critic, 0.02)
            descend((q(critics, state, action) - wanted[:, None]).square().mean(), optimizers[0])
            value = q(critics, state, chosen := actor(state))[:, 0]
            gain = self.alpha * value.mean() / value.abs().mean().detach()
            descend((chosen - action).square().mean() - gain, optimizers[1])
        return as_policy(actor, action_range=(-1, 1))  # stretched over the doses' range


if __name__ == "__main__":
    data, simulator = standard_dataset("dose-v0")
    result = evaluate(TD3BC().fit(data), simulator)
    print(f"TD3+BC scores {result.score:.0f}, and misses the best dose by {result.distance:.2f}.")
