"""Conservative Q-learning in plain torch, with learning curves and a search space. From here:

stagewise benchmark --suite core --agents my_cql:CQL --trials 12 --jobs 2
"""

import copy
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor, nn

from stagewise.core import Observation, Policy, as_policy
from stagewise.offline_data import Dataset


@dataclass
class CQL:
    """Double DQN, plus `alpha` times how far the soft maximum of Q exceeds the logged action's."""

    alpha: float = 0.3
    steps: int = 400
    hidden: int = 64

    search_space = {"alpha": (0.005, 5.0, "log"), "hidden": [32, 64, 128]}

    def fit(self, data: Dataset, on_checkpoint: Callable | None = None) -> Policy:
        log = {name: torch.from_numpy(rows) for name, rows in data.to_transitions().items()}
        mean, spread = log["observations"].mean(dim=0), log["observations"].std(dim=0)
        spread = spread.where(spread > 0, 1)
        last_stage = data.outcome.mean() * log["terminals"]  # centre the total that is paid there
        rewards = ((log["rewards"] - last_stage) / data.outcome.std()).float()
        everything = torch.ones(len(rewards), data.arms, dtype=torch.bool)
        masks = [log.get(name, everything) for name in ("action_masks", "next_action_masks")]
        network = nn.Sequential(
            nn.Linear(len(mean), self.hidden), nn.ReLU(), nn.Linear(self.hidden, data.arms)
        )
        optimizer = torch.optim.AdamW(network.parameters(), lr=3e-3, weight_decay=1.0)

        def q(model: nn.Module, flat: Tensor, allowed: Tensor | None) -> Tensor:
            values = model((flat - mean) / spread)
            return values if allowed is None else values.masked_fill(~allowed, -1e9)

        def greedy(seen: Observation) -> Tensor:
            return q(network, seen.flat(), seen.allowed).argmax(dim=1)

        for step in range(self.steps):
            if step % 20 == 0:
                target = copy.deepcopy(network)
            rows = torch.randint(len(rewards), (256,))
            with torch.no_grad():
                after = (log["next_observations"][rows], masks[1][rows])
                best = q(network, *after).argmax(dim=1, keepdim=True)
                later = q(target, *after).gather(1, best)[:, 0] * ~log["terminals"][rows]
            values = q(network, log["observations"][rows], masks[0][rows])
            given = values.gather(1, log["actions"][rows, None])[:, 0]
            loss = nn.functional.huber_loss(given, rewards[rows] + later)
            optimizer.zero_grad()
            (loss + self.alpha * (values.logsumexp(dim=1) - given).mean()).backward()
            optimizer.step()
            if on_checkpoint and (step + 1) % 40 == 0:
                on_checkpoint(step + 1, greedy)  # it is scored at once, so it needs no copy
        return as_policy(greedy)
