"""Implicit Q-learning with arms, which d3rlpy lacks, and through d3rlpy with doses."""

import copy
from dataclasses import dataclass
from typing import Annotated, Any

import torch
from torch import Tensor

from stagewise.agents.checkpoints import Checkpoints
from stagewise.agents.deep.continuous import actor_and_critic, fit_actor
from stagewise.agents.deep.fitting import ArmsNetwork
from stagewise.agents.deep.network import StageNetwork, barred, export
from stagewise.agents.deep.settings import Plan, ValueAgent
from stagewise.agents.deep.transitions import Batch, Transitions
from stagewise.agents.dosing.training import DoseTraining
from stagewise.agents.policies.fitted import FittedPolicy
from stagewise.agents.policies.layers import Tensors
from stagewise.agents.registry import register
from stagewise.agents.steps import cosine, descend
from stagewise.core.devices import resolve_device
from stagewise.core.seeding import borrowed_global_rng, derive_seed
from stagewise.core.utilities.options import Between, Count, Positive

_BETA, _LONG_BETA = 10.0, 0.3
_LARGEST_WEIGHT = 100.0  # of a decision in the policy's loss, as in the source
_LARGEST_DOSE_WEIGHT = 20.0  # a mean of doses is pulled about more by a few heavy ones


@register("iql")
@dataclass(frozen=True, kw_only=True)
class IQL(ValueAgent, ArmsNetwork):
    """Implicit Q-learning: improve on the log without ever valuing a treatment that it lacks.

    V minimises the expectile loss |tau - 1[u < 0]| u^2 of u = Q'(H, A) - V(H), and Q minimises
    (r + V(H') - Q(H, A))^2. The policy maximises exp(beta u) log pi(A | H). Source: Kostrikov, Nair
    and Levine (2022), "Offline Reinforcement Learning with Implicit Q-Learning".

    Attributes:
        expectile: tau. 0.5 values the behaviour policy, and near 1 its best treatments.
        beta: the inverse temperature. By default 10; but 0.3 with arms in long episodes, where each
            decision's effect is faint.
        target_update: gradient steps between copies to the target network.
    """

    expectile: Annotated[float, Between(0.5, 0.999, "a number from 0.5 to below 1")] = 0.9
    beta: Positive | None = None
    target_update: Count = 20

    _tags = ValueAgent._tags.but(doses=True)

    def _fit_doses(self, training: DoseTraining) -> FittedPolicy:
        def configure(algos: Any, part: Any) -> Any:
            own = {
                "expectile": self.expectile,
                "weight_temp": self.beta or _BETA,
                "max_weight": _LARGEST_DOSE_WEIGHT,
            }
            value = part("critic")["critic_encoder_factory"]
            return algos.IQLConfig(value_encoder_factory=value, **own, **actor_and_critic(part))

        return fit_actor(self, training, configure)

    def _own(self, plan: Plan) -> dict[str, Any]:
        return {"beta": self.beta or (_LONG_BETA if plan.long else _BETA)}

    def _train(
        self, transitions: Transitions, sizes: Any, arms: int, plan: Plan, checkpoints: Checkpoints
    ) -> Tensors:
        device = resolve_device(self.device)
        with borrowed_global_rng(derive_seed(self.seed, "iql")):
            q, value, actor = networks = [
                torch.nn.Sequential(
                    StageNetwork(*sizes),
                    torch.nn.Linear(plan.hidden, outputs),
                ).to(device)
                for outputs in (arms, 1, arms)
            ]
            parameters = [tensor for network in networks for tensor in network.parameters()]
            target = copy.deepcopy(q)

            def next_loss() -> Tensor:
                picks = torch.randint(len(transitions), (self.batch_size,))
                batch = transitions.batch(picks).to(device)
                return self._loss(q, target, value, actor, batch, **self._own(plan))

            rates = cosine(self.learning_rate, plan.steps)
            for step, _ in descend(parameters, next_loss, rates, weight_decay=plan.weight_decay):
                if step % self.target_update == 0:
                    target.load_state_dict(q.state_dict())
                checkpoints.offer(step, plan.steps, lambda: export(actor))
        return export(actor)

    def _loss(
        self,
        q: torch.nn.Module,
        target: torch.nn.Module,
        value: torch.nn.Module,
        actor: torch.nn.Module,
        batch: Batch,
        beta: float,
    ) -> Tensor:
        seen, given = batch.observations, batch.actions.long()
        with torch.no_grad():
            logged = target(seen).gather(1, given)
            wanted = batch.rewards + batch.discounts * value(batch.next_observations)
        advantage = logged - value(seen)
        value_loss = (self.expectile - (advantage < 0).float()).abs() * advantage.square()
        q_loss = (q(seen).gather(1, given) - wanted).square() / 2
        weights = (beta * advantage.detach()).exp().clamp(max=_LARGEST_WEIGHT)
        logits = actor(seen)
        weights = weights * (seen[:, -logits.shape[1] :].sum(dim=1, keepdim=True) > 1)  # a choice
        likelihood = barred(logits, seen).log_softmax(dim=1).gather(1, given)
        return (value_loss + q_loss - weights / (weights.mean() + 1e-12) * likelihood).mean()
