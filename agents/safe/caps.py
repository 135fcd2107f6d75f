"""Constraint-adaptive policy switching, on implicit Q-learning."""

import functools
from dataclasses import dataclass
from typing import Annotated, NamedTuple

import torch
from torch import Tensor

from stagewise.agents.checkpoints import Checkpoints, ends_a_tenth
from stagewise.agents.dosing.clone import REACH
from stagewise.agents.dosing.reach import Reach, Reaching
from stagewise.agents.dosing.training import DoseTraining
from stagewise.agents.ensembles import frozen
from stagewise.agents.policies.fitted import FittedPolicy
from stagewise.agents.policies.layers import Tensors, forward, init_layers, name_layers, with_clock
from stagewise.agents.registry import register
from stagewise.agents.safe.check import KeepsLimit
from stagewise.agents.safe.costs import cost_training
from stagewise.agents.safe.switching import DoseSwitchingPolicy, SwitchingPolicy
from stagewise.agents.steps import cosine, descend
from stagewise.agents.training import Training
from stagewise.agents.wrapping import with_info
from stagewise.core.costs import as_table
from stagewise.core.masks import only_allowed
from stagewise.core.observation import one_hot
from stagewise.core.seeding import Noise, derive_seed
from stagewise.core.utilities.options import Between, Count, Positive

_TARGET_RATE = 0.1  # how fast the target critics follow, at each step
_CHECKED_EVERY, _MOST_CHECKED = 25, 4000  # steps, and held-out decisions
_FIRST_RESERVE = 0.25  # of the budget that is held back, in standard deviations of the log's costs
_LARGEST_WEIGHT = 1000.0  # of a decision in an actor's loss


class _Decisions(NamedTuple):
    """A row for each logged decision."""

    states: Tensor
    actions: Tensor  # indicators, or doses from -1 to 1
    available: Tensor
    signals: Tensor  # [rows, 2] the reward, and minus the cost
    next_states: Tensor
    carry: Tensor  # how much of the next state's value counts
    held_out: Tensor  # 1 for the patients who tell the actors when to stop

    def at(self, rows: Tensor) -> "_Decisions":
        return _Decisions(*(part[rows] for part in self))


@register("caps")
@dataclass(frozen=True, kw_only=True)
class CAPS(KeepsLimit, Reaching):
    """Constraint-adaptive policy switching: the best of several proposals that fits the budget.

    Implicit Q-learning gives one critic of the most reward to come, and one of the least cost.
    Several actors are drawn from them, from the most reward to the least cost. At each stage the
    policy takes the proposal with the most reward among those whose least cost to come fits what
    is left of the limit, or else the cheapest. So it aims at the limit in every episode, which is
    stricter than on average. The critics are hopeful, so it then holds back more and more of the
    budget, until the log shows that the limit holds. That check is ours. Source: Chemingui,
    Deshwal, Wei, Fern and Doppa (2025), "Constraint-Adaptive Policy Switching for Offline Safe
    Reinforcement Learning".

    Attributes:
        proposals: the number of actors, K. Actor k maximises the reward's advantage less
            2 k / (K - 1) times the cost's, and the last one minds only the cost. Each is kept
            as it was when it did best on held-out patients, or all would learn the log by heart.
        expectile: that of the critics. Near 1 they are of the best treatments in the log.
        beta: the actors' inverse temperature, for advantages in units of their own spread.
        steps: the number of gradient steps.
        batch_size: the number of decisions in a gradient step.
        learning_rate: Adam's first step size, which falls to zero along a cosine.
        hidden: the width of each network's two hidden layers.
        reach: with doses, how far a proposal may be from a clone of the log, in standard deviations
            of the logged doses around that. With `auto`, held-out patients choose. `unlimited`
            needs no clone.
    """

    proposals: Annotated[int, Between(2, 100, "a whole number from 2 to 100")] = 4
    expectile: Annotated[float, Between(0.5, 0.999, "a number from 0.5 to below 1")] = 0.9
    beta: Positive = 3.0
    steps: Count = 2000
    batch_size: Count = 256
    learning_rate: Positive = 3e-3
    hidden: Count = 64
    reach: Reach = REACH

    search_space = {
        "beta": (1.0, 10.0, "log"),
        "expectile": [0.7, 0.8, 0.9],
        "proposals": [2, 4, 8],
        "margin": (1.0, 3.0),
    }

    def _pools_stages(self) -> bool:
        return True

    def _fit_doses(self, training: DoseTraining) -> FittedPolicy:
        return self._fit(training)

    def _fit(self, training: Training) -> FittedPolicy:
        data, limit = training.data, training.data.limit
        costs = cost_training(data, self) if limit else None
        unit = 1 / costs.reward_scale if costs and costs.reward_scale else 0.0

        def policy(networks: Tensors, price: float = 0.0) -> FittedPolicy:
            return training.policy(
                DoseSwitchingPolicy if data.doses else SwitchingPolicy,
                networks | {"cost_unit": torch.tensor(unit)},
                training.critic(),
                width=training.features.width,
                proposals=self.proposals,
                measure=limit and limit.measure,
                held_back=price * unit,
            )

        training.info["limit"] = limit and as_table(limit)
        rows = _Decisions(*map(self._place, _decisions(training, costs)))
        networks = self._train(rows, bool(data.doses), training.checkpoints.through(policy))
        if limit is None:
            return policy(networks)
        kept = self._retreat(training, functools.partial(policy, networks), _FIRST_RESERVE)
        return with_info(kept, dict(training.info))

    def _train(self, rows: _Decisions, doses: bool, checkpoints: Checkpoints) -> Tensors:
        """The critics, and the best of each actor."""
        noise, hidden = Noise(derive_seed(self.seed, "caps")), (self.hidden, self.hidden)
        width, codes = rows.states.shape[1], rows.actions.shape[1]
        layers = name_layers(init_layers(2, (width + codes, *hidden, 1), noise), "q.")
        layers |= name_layers(init_layers(2, (width, *hidden, 1), noise), "v.")
        layers |= name_layers(init_layers(self.proposals, (width, *hidden, codes), noise), "actor.")
        networks = {name: self._place(tensor).requires_grad_() for name, tensor in layers.items()}
        targets, best = (frozen(_named(networks, prefix)) for prefix in ("q.", "actor."))
        held_out = rows.held_out.nonzero()[:, 0]
        judged_on = rows.at(held_out[:: 1 + len(held_out) // _MOST_CHECKED])
        mixes = self._place(self._mixes())

        def next_loss() -> Tensor:
            batch = rows.at((noise.uniform(self.batch_size).double() * len(rows.states)).long())
            of_critics, advantages = self._critics(networks, targets, batch)
            weights = self._weights(advantages, mixes) * (1 - batch.held_out)
            return of_critics + (weights * _misfits(networks, batch, doses)).mean()

        @torch.no_grad()
        def keep_better_actors() -> None:
            weights = self._weights(self._critics(networks, targets, judged_on)[1], mixes)
            now, before = (weights * _misfits(own, judged_on, doses) for own in (networks, best))
            better = now.sum(dim=1) <= before.sum(dim=1)
            for name, tensor in best.items():
                tensor[better] = networks[name][better]

        def so_far() -> Tensors:
            return _named(networks, "q.") | best

        rates = cosine(self.learning_rate, self.steps)
        for step, _ in descend(networks.values(), next_loss, rates):
            for name, target in targets.items():
                target.lerp_(networks[name].detach(), _TARGET_RATE)
            if step % _CHECKED_EVERY == 0 or ends_a_tenth(step, self.steps):
                keep_better_actors()
            checkpoints.offer(step, self.steps, so_far)
        return so_far()

    def _mixes(self) -> Tensor:
        """`[2, K]` the weights of the reward and of the saving, for each actor."""
        prices = torch.linspace(0, 2, self.proposals)
        return torch.stack([(prices < 2).float(), prices])

    def _critics(
        self, networks: Tensors, targets: Tensors, batch: _Decisions
    ) -> tuple[Tensor, Tensor]:
        """Their loss, and `[2, rows]` the logged treatments' advantages."""
        pairs = torch.cat([batch.states, batch.actions], dim=1)
        with torch.no_grad():
            logged = forward(targets, pairs, prefix="q.")[..., 0]
            later = forward(networks, batch.next_states, prefix="v.")[..., 0]
        advantages = logged - forward(networks, batch.states, prefix="v.")[..., 0]
        value_loss = (self.expectile - (advantages < 0).float()).abs() * advantages.square()
        wanted = batch.signals.T + batch.carry * later
        errors = forward(networks, pairs, prefix="q.")[..., 0] - wanted
        return value_loss.mean() + errors.square().mean(), advantages.detach()

    def _weights(self, advantages: Tensor, mixes: Tensor) -> Tensor:
        """`[K, rows]` how much each actor imitates each decision."""
        merits = mixes.T @ advantages
        centred = merits - merits.mean(dim=1, keepdim=True)
        merits = centred / (centred.square().mean(dim=1, keepdim=True).sqrt() + 1e-12)
        weights = (self.beta * merits).exp().clamp(max=_LARGEST_WEIGHT)
        return weights / weights.mean(dim=1, keepdim=True)


def _named(networks: Tensors, prefix: str) -> Tensors:
    return {name: tensor for name, tensor in networks.items() if name.startswith(prefix)}


def _misfits(actors: Tensors, batch: _Decisions, doses: bool) -> Tensor:
    """`[K, rows]` how far each actor is from the logged treatments."""
    outputs = forward(actors, batch.states, prefix="actor.")
    if doses:
        return (outputs.tanh() - batch.actions).square().sum(dim=2)
    logits = only_allowed(outputs, batch.available > 0)
    return logits.logsumexp(dim=2) - (outputs * batch.actions).sum(dim=2)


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
        held_out=torch.from_numpy(training.folds == 1).expand(mask.shape),
    )
    return by_stage.at(mask)
