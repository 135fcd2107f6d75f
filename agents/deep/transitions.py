"""A log as the transitions that the deep agents train on."""

import warnings
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from stagewise.agents.deep.settings import Plan
from stagewise.agents.dosing.policies import with_clock
from stagewise.agents.dosing.training import PENALTIES
from stagewise.agents.training import Training
from stagewise.core.observation import one_hot
from stagewise.core.seeding import derive_seed
from stagewise.offline_data.nuisance import learners

_SIZE = 5.0  # the mean absolute shaped reward, against which temperatures and penalties are set
_CLIP = _SIZE / 2
_MOST_ROWS, _EPOCHS = 30_000, 30  # that the potential is fitted on, and for


class Batch(NamedTuple):
    """Some transitions, with a row for each."""

    observations: Tensor
    actions: Tensor
    rewards: Tensor
    next_observations: Tensor
    next_actions: Tensor
    # How much of the next observation's value counts: 0 after an ending, and otherwise the
    # discount times any censoring weight.
    discounts: Tensor

    def to(self, device: torch.device) -> "Batch":
        """On that device."""
        return Batch(*(values.to(device) for values in self))

    def for_d3rlpy(self) -> Any:
        """d3rlpy's batch. The discounts are in its `terminals`, so its own discount must be 1."""
        from d3rlpy.dataset import TransitionMiniBatch

        arrays = {name: values.numpy() for name, values in self._asdict().items()}
        discounts = arrays.pop("discounts")
        return TransitionMiniBatch(
            **arrays, terminals=1 - discounts, intervals=np.ones_like(discounts), transitions=[]
        )


class Transitions:
    """Each decision, the rewards of `n_step` stages from it, and the observation after them.

    With arms, an observation ends in the stage and the available treatments. With doses, it ends in
    a clock. `among` keeps to some of the patients.
    """

    def __init__(
        self, training: Training, inputs: Tensor, plan: Plan, among: Tensor | None = None
    ) -> None:
        horizon, patients = training.mask.shape
        stages = torch.arange(horizon)
        factors = plan.gamma * training.carry * (stages[:, None] + 1 < training.data.lengths)
        returns = _shaped_returns(training, inputs, plan, factors)
        after = (stages + plan.n_step).clamp(max=horizon - 1)
        # How much of the value after the span counts: 0 after an ending.
        carry = torch.stack([factors[t : t + plan.n_step].prod(dim=0) for t in range(horizon)])
        rewards = returns - carry * returns[after]
        if plan.shaping == "value":
            rewards = _SIZE * rewards / (rewards[training.mask].abs().mean() + 1e-12)
        if plan.long:
            # Few patients pass through each of many stages. Where their returns vary widely, an
            # apparent effect is mostly noise, and clipping keeps the policy near the log there.
            rewards = rewards.clamp(-_CLIP, _CLIP)
        if training.data.doses:
            inputs = with_clock(inputs, stages[:, None, None], horizon)
        else:
            clock = stages[:, None, None].expand_as(inputs[..., :1])
            inputs = torch.cat([inputs, clock, training.available | ~training.mask[..., None]], 2)
        self.observations, self._actions, self._rewards, self._discounts = (
            values.reshape(horizon * patients, -1).float()
            for values in (inputs, training.actions, rewards, carry)
        )
        stage, patient = (training.mask if among is None else training.mask & among).nonzero().T
        self.rows, self._next = stage * patients + patient, after[stage] * patients + patient

    def __len__(self) -> int:
        return len(self.rows)

    def batch(self, picks: Any) -> Batch:
        """The transitions at these positions."""
        now, after = self.rows[picks], self._next[picks]
        return Batch(
            observations=self.observations.index_select(0, now),
            actions=self._actions[now],
            rewards=self._rewards[now],
            next_observations=self.observations.index_select(0, after),
            next_actions=self._actions[after],
            discounts=self._discounts[now],
        )


def _shaped_returns(training: Training, inputs: Tensor, plan: Plan, factors: Tensor) -> Tensor:
    """`[T, n]` discounted returns less a potential, which changes no policy's rank.

    Taking out the logged policy's value leaves advantages, which would otherwise be lost in the
    range of the values.
    """
    horizon, mask, by_stage = len(inputs), training.mask, training.info["feedback"] == "stage"
    training.info["return decomposition"] = spread = plan.long and not by_stage
    returns = (_decomposed(training) if spread else training.rewards).clone()
    for stage in reversed(range(horizon - 1)):
        returns[stage] += factors[stage] * returns[stage + 1]
    if plan.shaping == "stage":  # stage rewards are in units of one of them, not of the total
        return training.centred(returns) * (horizon**0.5 if by_stage else 1)
    if plan.shaping == "value":
        states = with_clock(inputs, torch.arange(horizon)[:, None, None], horizon)[mask]
        returns[mask] -= _fitted(states, returns[mask], plan.long, training._agent.seed)
    return returns


def _fitted(states: Tensor, returns: Tensor, flexible: bool, seed: int) -> Tensor:
    """A regression on curves and products. Long episodes give rows enough for a network."""
    from sklearn.exceptions import ConvergenceWarning
    from sklearn.neural_network import MLPRegressor

    some = slice(None, None, 1 + len(states) // _MOST_ROWS)
    x, y = states.numpy()[some], returns.numpy()[some]
    if not flexible:
        curved = learners.regressors(boosting=False)[1]
        return torch.from_numpy(
            curved.fit(x.astype(float), y, np.ones(len(x)))(states.double().numpy())
        )
    network = MLPRegressor(
        hidden_layer_sizes=(64, 64),
        learning_rate_init=3e-3,
        max_iter=_EPOCHS,
        random_state=derive_seed(seed, "potential"),
    )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)  # any potential is a valid one
        network.fit(x, ((y - y.mean()) / (y.std() + 1e-12)).astype(np.float32))
    return torch.from_numpy(y.mean() + y.std() * network.predict(states.numpy()).astype(float))


def _decomposed(training: Training) -> Tensor:
    """`[T, n]` stage rewards that explain the totals (return decomposition).

    A reward is taken as quadratic in each covariate and dose or arm, with a term for an early
    ending. The totals are regressed on those terms' sums over each episode.
    """
    given = training.actions if training.data.doses else one_hot(training.actions, training.arms)
    covariates = training.features.current[..., : training.data.covariates.shape[2]]
    state = torch.cat([covariates, given], dim=2)
    present, arrays = training.mask[..., None], training.data._arrays()
    early = (arrays.last & ~arrays.cut & (arrays.lengths < arrays.horizon)[:, None]).T[..., None]
    terms = torch.cat([state, state.square(), present, early], dim=2) * present
    sums = training.carried(terms.mT)[0].T.numpy()
    size = np.sqrt((sums**2).mean(axis=0)) + 1e-9
    totals = training.raw_outcome.numpy()[:, None] * training.outcome_scale
    return terms @ torch.from_numpy(
        learners.marginal_ridge(sums / size, totals, PENALTIES, len(sums))[:, 0] / size
    )
