"""Constraint-adaptive policy switching, on implicit Q-learning."""

from dataclasses import dataclass
from typing import Annotated, NamedTuple

import torch
from torch import Tensor

from stagewise.agents.base import Agent
from stagewise.agents.dosing.policies import with_clock
from stagewise.agents.dosing.training import DoseTraining
from stagewise.agents.policies.fitted import FittedPolicy
from stagewise.agents.policies.layers import Tensors, forward, init_layers, name_layers
from stagewise.agents.registry import register
from stagewise.agents.safe.costs import cost_training
from stagewise.agents.safe.switching import DoseSwitchingPolicy, SwitchingPolicy
from stagewise.agents.steps import cosine, descend
from stagewise.agents.training import Training
from stagewise.core.costs import as_table
from stagewise.core.masks import only_allowed
from stagewise.core.observation import one_hot
from stagewise.core.seeding import Noise, derive_seed
from stagewise.core.utilities.options import Between, Count, Positive

_TARGET_RATE = 0.1  # how fast the target critics follow, at each step
_LARGEST_WEIGHT = 100.0  # of a decision in an actor's loss


class _Decisions(NamedTuple):
    """A row for each logged decision."""

    states: Tensor
    actions: Tensor  # indicators, or doses from -1 to 1
    available: Tensor
    signals: Tensor  # [rows, 2] the reward, and minus the cost
    next_states: Tensor
    carry: Tensor  # how much of the next state's value counts


@register("caps")
@dataclass(frozen=True, kw_only=True)
class CAPS(Agent):
    """Constraint-adaptive policy switching: the best of several proposals that fits the budget.

    Implicit Q-learning gives one critic of the most reward to come, and one of the least cost.
    Several actors are drawn from them, from the most reward to the least cost. At each stage the
    policy takes the proposal with the most reward among those whose least cost to come fits what
    is left of the limit, or else the cheapest. So it aims at the limit in every episode, which is
    stricter than on average. Source: Chemingui, Deshwal, Wei, Fern and Doppa (2025),
    "Constraint-Adaptive Policy Switching for Offline Safe Reinforcement Learning".

    Attributes:
        proposals: the number of actors, K. Actor k maximises the reward's advantage less
            2 k / (K - 1) times the cost's, and the last one minds only the cost.
        expectile: that of the critics. Near 1 they are of the best treatments in the log.
        beta: the actors' inverse temperature, for advantages in units of their own spread.
        steps: the number of gradient steps.
        batch_size: the number of decisions in a gradient step.
        learning_rate: Adam's first step size, which falls to zero along a cosine.
        hidden: the width of each network's two hidden layers.
    """

    proposals: Annotated[int, Between(2, 100, "a whole number from 2 to 100")] = 4
    expectile: Annotated[float, Between(0.5, 0.999, "a number from 0.5 to below 1")] = 0.9
    beta: Positive = 3.0
    steps: Count = 2000
    batch_size: Count = 256
    learning_rate: Positive = 3e-3
    hidden: Count = 64

    _tags = Agent._tags.but(doses=True, keeps_limits=True, imports=())

    def _pools_stages(self) -> bool:
        return True

    def _fit_doses(self, training: DoseTraining) -> FittedPolicy:
        return self._fit(training)

    def _fit(self, training: Training) -> FittedPolicy:
        data, limit = training.data, training.data.limit
        costs = cost_training(data, self) if limit else None
        rows = _Decisions(*map(self._place, _decisions(training, costs)))
        noise, (width, codes) = (
            Noise(derive_seed(self.seed, "caps")),
            (rows.states.shape[1], rows.actions.shape[1]),
        )
        hidden = (self.hidden, self.hidden)
        layers = name_layers(init_layers(2, (width + codes, *hidden, 1), noise), "q.")
        layers |= name_layers(init_layers(2, (width, *hidden, 1), noise), "v.")
        layers |= name_layers(
            init_layers(1, (width, *hidden, self.proposals * codes), noise), "actor."
        )
        networks = {name: self._place(tensor).requires_grad_() for name, tensor in layers.items()}
        targets = {
            name: networks[name].detach().clone() for name in layers if name.startswith("q.")
        }
        mixes = self._place(self._mixes())

        def next_loss() -> Tensor:
            picks = (noise.uniform(self.batch_size).double() * len(rows.states)).long()
            batch = _Decisions(*(part[picks] for part in rows))
            return self._loss(networks, targets, batch, mixes, doses=bool(data.doses))

        def policy() -> FittedPolicy:
            kept = {name: tensor for name, tensor in networks.items() if not name.startswith("v.")}
            unit = 1 / costs.reward_scale if costs and costs.reward_scale else 0.0
            return training.policy(
                DoseSwitchingPolicy if data.doses else SwitchingPolicy,
                kept | {"cost_unit": torch.tensor(unit)},
                width=width - 1,
                proposals=self.proposals,
                measure=limit and limit.measure,
            )

        training.info["limit"] = limit and as_table(limit)
        for step, _ in descend(
            networks.values(), next_loss, cosine(self.learning_rate, self.steps)
        ):
            for name, target in targets.items():
                target.lerp_(networks[name].detach(), _TARGET_RATE)
            training.checkpoints.offer(step, self.steps, policy)
        return policy()

    def _mixes(self) -> Tensor:
        """`[2, K]` the weights of the reward and of the saving, for each actor."""
        prices = torch.linspace(0, 2, self.proposals)
        return torch.stack([(prices < 2).float(), prices])

    def _loss(
        self, networks: Tensors, targets: Tensors, batch: _Decisions, mixes: Tensor, doses: bool
    ) -> Tensor:
        """The critics' figures are `[2, rows]`, since one product serves both."""
        pairs = torch.cat([batch.states, batch.actions], dim=1)
        with torch.no_grad():
            logged = forward(targets, pairs, prefix="q.")[..., 0]
            later = forward(networks, batch.next_states, prefix="v.")[..., 0]
        advantages = logged - forward(networks, batch.states, prefix="v.")[..., 0]
        value_loss = (self.expectile - (advantages < 0).float()).abs() * advantages.square()
        errors = (
            forward(networks, pairs, prefix="q.")[..., 0] - batch.signals.T - batch.carry * later
        )

        merits = advantages.detach().T @ mixes
        merits = (merits - merits.mean(dim=0)) / (merits.std(dim=0, correction=0) + 1e-12)
        weights = (self.beta * merits).exp().clamp(max=_LARGEST_WEIGHT)
        heads = forward(networks, batch.states, 0, "actor.").view(*weights.shape, -1)
        if doses:
            misfit = (heads.tanh() - batch.actions[:, None]).square().sum(dim=2)
        else:
            logits = only_allowed(heads, batch.available[:, None] > 0)
            misfit = logits.logsumexp(dim=2) - (heads * batch.actions[:, None]).sum(dim=2)
        actor_loss = weights / weights.mean(dim=0) * misfit
        return value_loss.mean() + errors.square().mean() + actor_loss.mean()


def _decisions(training: Training, costs: Training | None) -> _Decisions:
    data, mask = training.data, training.mask
    stages = torch.arange(data.horizon)[:, None, None]
    states = with_clock(training.features.stacked(), stages, data.horizon)
    savings = torch.zeros_like(training.rewards) if costs is None else -costs.rewards
    by_stage = _Decisions(
        states=states,
        actions=training.actions if data.doses else one_hot(training.actions, data.arms),
        available=training.available,
        signals=torch.stack([training.rewards, savings], dim=2),
        next_states=states.roll(-1, dims=0),
        carry=training.carry * torch.from_numpy(training.log.goes_on).T,
    )
    return _Decisions(*(part[mask] for part in by_stage))
