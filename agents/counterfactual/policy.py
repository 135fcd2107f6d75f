"""The state that counterfactual replay keeps of a patient, and the policy that acts on it."""

from typing import Any

import torch
from torch import Tensor

from stagewise.agents.dosing.clone import REACH, Clone
from stagewise.agents.dosing.policies import DosePolicy
from stagewise.agents.ensembles import new_networks, predict_all
from stagewise.agents.policies.fitted import prefixed
from stagewise.agents.policies.layers import Tensors, with_clock
from stagewise.core.observation import Observation
from stagewise.core.seeding import Noise

_RATES = (1.0, 0.5, 0.2)  # of the running means of past covariates and doses


def first_memory(covariates: Tensor, doses: int) -> Tensor:
    """Nothing has happened yet."""
    return covariates.new_zeros(
        *covariates.shape[:-1], len(_RATES) * (covariates.shape[-1] + doses)
    )


def remembered(memory: Tensor, covariates: Tensor, doses: Tensor) -> Tensor:
    """The running means, after a stage with these standardised covariates and doses."""
    latest = torch.cat([covariates, doses], dim=-1)
    means = memory.chunk(len(_RATES), dim=-1)
    return torch.cat([old.lerp(latest, rate) for old, rate in zip(means, _RATES, strict=True)], -1)


def state_of(covariates: Tensor, memory: Tensor, stage: Any, horizon: int) -> Tensor:
    """What every network sees."""
    return with_clock(torch.cat([covariates, memory], dim=-1), stage, horizon)


def new_move(states: Tensor, doses: Tensor, noise: Noise) -> Tensors:
    """A move from such states to such doses, which starts at nothing."""
    return prefixed("move.", new_networks(1, states.shape[1], doses.shape[1], noise, doses))


def moved(moves: Tensors, reach: float, spread: Tensor, states: Tensor, usual: Tensor) -> Tensor:
    """The clone's doses, `usual`, plus the mean of the moves, within `reach` times the spread."""
    distances = REACH * predict_all(moves, states, "move.").tanh().mean(dim=0)
    return (usual + spread * distances.clamp(-reach, reach)).clamp(-1, 1)


class CounterfactualPolicy(DosePolicy):
    """A clone of the log, and a bounded move away from it."""

    _kind, _trained = "counterfactual", ("move.",)

    def _outputs(self, observation: Observation, memory: Any) -> tuple[Tensor, Any]:
        features = self._features(observation, None)[0].float()
        covariates, last = features[:, : self.covariates], features[:, self.covariates :]
        clone = Clone(self._tensors, self.covariates, self.horizon)
        if memory is None:
            means = first_memory(covariates, self.doses.count)
        else:
            earlier, last_covariates = memory
            means = remembered(earlier, last_covariates, clone.standard(last))
        states = state_of(covariates, means, observation.stage, self.horizon)
        reach = self._config.get("reach", REACH)
        return moved(self._tensors, reach, clone.spread, states, clone(states)), (means, covariates)
