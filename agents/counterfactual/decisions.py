"""A log of doses as a table with a row for each decision, patient after patient."""

from typing import NamedTuple, Self

import torch
from torch import Tensor

from stagewise.agents.counterfactual.policy import first_memory, remembered, state_of
from stagewise.agents.dosing.clone import Clone
from stagewise.agents.dosing.training import DoseTraining
from stagewise.agents.ensembles import patient_edges, shuffled_rows
from stagewise.core.seeding import Noise
from stagewise.offline_data.features import moments

REWARD, COST = range(2)  # the columns of whatever is paid


def units_of(training: DoseTraining) -> list[float]:
    """What rewards and costs are multiplied by, to be in standard deviations of their totals."""
    costs = training.data.costs
    of_costs = 0.0 if costs is None else float(moments(costs.sum(dim=1))[1])
    return [training.reward_scale or 1.0, of_costs or 1.0]


class Decisions(NamedTuple):
    """The rows are those of `shuffled_rows`."""

    stage: Tensor
    states: Tensor
    doses: Tensor  # from -1 to 1
    changes: Tensor  # of the covariates by the next stage; 0 if there is none
    paid: Tensor  # [rows, 2] the reward and the cost, by `units_of`
    ends: Tensor  # whether the episode ended here, before the horizon
    goes_on: Tensor  # whether the next row is of the same patient
    weights: Tensor  # against censoring; 0 for a stage that was cut short

    @classmethod
    def of(cls, training: DoseTraining, clone: Clone, noise: Noise) -> Self:
        """`clone` need not be fitted yet. The table is on its device."""
        data, horizon, device = (
            training.data,
            training.data.horizon,
            clone.tensors["dose_mean"].device,
        )
        covariates = training.features.current[..., : data.covariates.shape[2]].float().to(device)
        doses, states = training.actions.float().to(device), []
        memory = first_memory(covariates[0], training.count)
        for stage in range(horizon):
            states.append(state_of(covariates[stage], memory, stage, horizon))
            memory = remembered(memory, covariates[stage], clone.standard(doses[stage]))

        stages = torch.arange(horizon)[:, None].expand(training.mask.shape)
        goes_on = torch.from_numpy(training.log.goes_on).T
        cut = torch.from_numpy(training.log.censored).T
        rewards = data._arrays().paid_rewards(training.info["feedback"]).T
        rewards = rewards - training.outcome_mean * ~goes_on  # a total's level means nothing
        costs = torch.zeros_like(rewards) if data.costs is None else data.costs.T
        paid = torch.stack([rewards, costs], dim=2) * rewards.new_tensor(units_of(training))
        by_stage = cls(
            stage=stages,
            states=torch.stack(states),
            doses=doses,
            changes=(covariates.roll(-1, dims=0) - covariates) * goes_on[..., None].to(device),
            paid=paid.float(),
            ends=~goes_on & ~cut & (stages < horizon - 1),
            goes_on=goes_on,
            weights=(training.carry * ~cut).float(),
        )
        rows = shuffled_rows(training.mask, noise)
        return cls._make(part[rows].to(device) for part in by_stage)

    @property
    def firsts(self) -> Tensor:
        """Each patient's first row."""
        return (self.stage == 0).nonzero()[:, 0]

    def halves(self) -> list["Decisions"]:
        """The decisions of half of the patients, and those of the others."""
        middle = int(patient_edges(self.stage, 2)[1])
        shares = (slice(middle), slice(middle, None))
        return [Decisions._make(part[rows] for part in self) for rows in shares]

    def to_come(self, paid: Tensor) -> Tensor:
        """The sums of `[..., rows, k]` from each row on, as if nobody were censored."""
        sums = paid * self.weights[:, None]
        for rows in reversed(self.stage.argsort().split(self.stage.bincount().tolist())):
            going = rows[self.goes_on[rows]]
            sums[..., going, :] += self.weights[going, None] * sums[..., going + 1, :]
        return sums
