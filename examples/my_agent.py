"""Your own agent on the leaderboard. From this folder:

stagewise benchmark --agents my_agent:MeanContrast,sal,joint --seeds 5
"""

from stagewise.agents import check_agent
from stagewise.core import Policy, as_policy
from stagewise.offline_data import Dataset


class MeanContrast:
    """Treat along the direction in which treatment and a good outcome go together."""

    def fit(self, data: Dataset) -> Policy:
        mean, sd = data.covariates.mean(dim=0), data.covariates.std(dim=0) + 1e-12
        gain = (data.outcome - data.outcome.mean())[:, None] * (2 * data.actions - 1) * data.mask
        slope = (gain[..., None] * (data.covariates - mean) / sd**2).mean(dim=0)
        return as_policy(lambda o: ((o.covariates - mean[o.stage]) * slope[o.stage]).sum(dim=1) > 0)


if __name__ == "__main__":
    check_agent(MeanContrast())
    print("MeanContrast keeps the contract.")
