"""Implicit Q-learning with arms, which d3rlpy lacks, and through d3rlpy with doses."""

import copy
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Annotated, Any

import torch
from torch import Tensor
from torch.nn import Linear, Module, ModuleList, Sequential

from stagewise.agents.checkpoints import Checkpoints
from stagewise.agents.deep.actors import Part, actor_critic_settings
from stagewise.agents.deep.fitting import NetworkAgent
from stagewise.agents.deep.lesson import Lesson, resume
from stagewise.agents.deep.network import StageNetwork, barred, export
from stagewise.agents.deep.settings import Plan, ValueAgent, between
from stagewise.agents.deep.transitions import Batch, Transitions
from stagewise.agents.policies.layers import Tensors
from stagewise.agents.registry import register
from stagewise.agents.steps import cosine, descend
from stagewise.core.devices import resolve_device
from stagewise.core.seeding import borrowed_global_rng, derive_seed
from stagewise.core.utilities.options import Between, Count, Positive

_BETA, _LONG_BETA, _LONG_DOSED_BETA = 10.0, 0.3, 5.0
_LARGEST_WEIGHT = 100.0  # of a decision in the policy's loss, as in the source


class _Networks(Module):
    def __init__(self, sizes: Any, hidden: int, arms: int) -> None:
        def network(outputs: int) -> Module:
            return Sequential(StageNetwork(*sizes), Linear(hidden, outputs))

        super().__init__()
        self.critics = ModuleList([network(arms) for _ in range(2)])
        self.targets = copy.deepcopy(self.critics)
        self.value, self.actor = network(1), network(arms)


@register("iql")
@dataclass(frozen=True, kw_only=True)
class IQL(ValueAgent, NetworkAgent):
    """Implicit Q-learning: improve on the log without ever valuing a treatment that it lacks.

    V minimises the expectile loss |tau - 1[u < 0]| u^2 of u = Q'(H, A) - V(H), and Q minimises
    (r + V(H') - Q(H, A))^2. The policy maximises exp(beta u) log pi(A | H). Source: Kostrikov, Nair
    and Levine (2022), "Offline Reinforcement Learning with Implicit Q-Learning".

    Attributes:
        expectile: tau. 0.5 values the behaviour policy, and near 1 its best treatments. By default
            0.9, and 0.7 in the textbook form.
        beta: the inverse temperature. By default 10, and 3 in the textbook form. In long episodes,
            where each decision's effect is faint, it falls to 0.3 with arms and to 5 with doses.
        target_update: the target networks follow at a rate of one over this. By default 20 with
            arms, and 200 with doses or in the textbook form.
    """

    expectile: Annotated[float, Between(0.5, 0.999, "a number from 0.5 to below 1")] | None = None
    beta: Positive | None = None
    target_update: Count | None = None

    _tags = ValueAgent._tags.but(doses=True)
    search_space = {
        "beta": (0.3, 100.0, "log"),
        "expectile": [0.7, 0.9, 0.9, 0.97],
    } | NetworkAgent.search_space

    def _own(self, plan: Plan, doses: bool) -> dict[str, Any]:
        beta = between(_BETA, _LONG_DOSED_BETA if doses else _LONG_BETA, plan.length)
        shared = {
            "expectile": self._stated("expectile", 0.9, 0.7),
            "beta": self._stated("beta", beta, 3.0),
        }
        if doses:
            return actor_critic_settings(self) | shared
        return shared | {"target rate": 1 / self._stated("target_update", 20, 200)}

    def _dose_config(self, algos: Any, part: Part, own: dict[str, Any]) -> Any:
        return algos.IQLConfig(
            expectile=own["expectile"],
            weight_temp=own["beta"],
            max_weight=_LARGEST_WEIGHT,
            value_encoder_factory=part()["encoder_factory"],
            **part("actor"),
            **part("critic"),
        )

    def _train(
        self,
        transitions: Transitions,
        sizes: Any,
        plan: Plan,
        checkpoints: Checkpoints,
        earlier: Lesson | None,
    ) -> Module:
        device, own = resolve_device(self.device), self._own(plan, doses=False)
        with borrowed_global_rng(derive_seed(self.seed, "iql")):
            networks = _Networks(sizes, plan.hidden, transitions.arms).to(device)
            resume(networks, earlier)
            critics = networks.critics
            learned = ModuleList([critics, networks.value, networks.actor]).parameters()
            pairs = list(zip(networks.targets.parameters(), critics.parameters(), strict=True))

            def next_loss() -> Tensor:
                picks = torch.randint(len(transitions), (self.batch_size,))
                batch = transitions.batch(picks).to(device)
                return _loss(networks, batch, own["expectile"], own["beta"])

            rates = cosine(self.learning_rate, plan.steps)
            for step, _ in descend(learned, next_loss, rates, weight_decay=plan.weight_decay):
                for target, latest in pairs:
                    target.detach().lerp_(latest.detach(), own["target rate"])
                checkpoints.offer(step, plan.steps, lambda: networks)
        return networks

    def _export(self, networks: Any) -> Tensors:
        return export(networks.actor)

    def _critics(self, networks: Any) -> Iterable[Module]:
        return networks.critics


def _loss(networks: _Networks, batch: Batch, expectile: float, beta: float) -> Tensor:
    seen, given = batch.observations, batch.actions.long()

    def logged(critics: ModuleList) -> Tensor:
        return torch.stack([critic(seen).gather(1, given) for critic in critics])

    with torch.no_grad():
        least = logged(networks.targets).amin(dim=0)
        wanted = batch.rewards + batch.discounts * networks.value(batch.next_observations)
    advantage = least - networks.value(seen)
    value_loss = (expectile - (advantage < 0).float()).abs() * advantage.square()
    q_loss = (logged(networks.critics) - wanted).square().sum(dim=0) / 2
    logits = networks.actor(seen)
    has_choice = seen[:, -logits.shape[1] :].sum(dim=1, keepdim=True) > 1
    weights = (beta * advantage.detach()).exp().clamp(max=_LARGEST_WEIGHT) * has_choice
    likelihood = barred(logits, seen).log_softmax(dim=1).gather(1, given)
    return (value_loss + q_loss - weights * likelihood).mean()
