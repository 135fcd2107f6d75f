"""Your own agent on the leaderboard. From this folder:

stagewise benchmark --suite core --agents my_agent:MeanContrast --jobs 2
"""

import torch

from stagewise.agents import check_agent
from stagewise.core import Observation, Policy, as_policy
from stagewise.offline_data import Dataset


class MeanContrast:
    """Give the allowed treatment whose own direction in the covariates goes with a good outcome."""

    def fit(self, data: Dataset) -> Policy:
        available = data.available()
        decided = (available.sum(dim=2) > 1)[..., None]
        count = decided.sum(dim=0).clamp(min=1)
        mean = (data.covariates * decided).sum(dim=0) / count
        variance = ((data.covariates - mean) ** 2 * decided).sum(dim=0) / count + 1e-12
        gain = (data.outcome - data.outcome.mean())[:, None, None] * decided
        gain = gain * torch.nn.functional.one_hot(data.actions, data.arms)
        slope = torch.einsum("nta,ntp->tpa", gain, ((data.covariates - mean) / variance).double())

        def choose(seen: Observation) -> torch.Tensor:
            scores = (seen.covariates - mean[seen.stage]).double() @ slope[seen.stage]
            if seen.allowed is not None:
                scores[~seen.allowed] = -torch.inf
            return scores.argmax(dim=1)

        return as_policy(choose)


if __name__ == "__main__":
    check_agent(MeanContrast(), strict=True)
    print("MeanContrast keeps the contract.")
