"""Actor-critic agents for doses, trained by d3rlpy."""

from collections.abc import Callable
from dataclasses import dataclass
from types import ModuleType
from typing import Any

import numpy as np

from stagewise.agents.checkpoints import Checkpoints
from stagewise.agents.deep.network import Histories
from stagewise.agents.deep.settings import DeepAgent, ValueAgent
from stagewise.agents.deep.transitions import Transitions
from stagewise.agents.dosing.policies import DoseNetworkPolicy
from stagewise.agents.dosing.training import DoseTraining
from stagewise.agents.policies.fitted import FittedPolicy
from stagewise.agents.policies.layers import from_linear, name_layers
from stagewise.agents.registry import register
from stagewise.core.devices import resolve_device
from stagewise.core.doses import needs_arms
from stagewise.core.outside_models.d3rlpy import quiet_d3rlpy
from stagewise.core.seeding import borrowed_global_rng, derive_seed
from stagewise.core.utilities.options import Positive

_TARGET_RATE = 0.02  # how fast the target networks follow, at each step
_DECAY = 0.1  # of the weight decay that the agents for arms use


def train_with_d3rlpy(
    algorithm: Any,
    transitions: Transitions,
    codes: int,
    steps: int,
    seed: int,
    checkpoints: Checkpoints,
) -> Any:
    """The trained networks. d3rlpy's own loop makes the same updates, but samples one by one."""
    rng = np.random.default_rng(seed)
    algorithm.create_impl(tuple(transitions.observations.shape[1:]), codes)
    for step in range(steps):
        batch = transitions.batch(rng.integers(len(transitions), size=algorithm.batch_size))
        algorithm.update(batch.for_d3rlpy())
        checkpoints.offer(step + 1, steps, lambda: algorithm.impl.modules)
    return algorithm.impl.modules


def fit_actor(
    agent: DeepAgent, training: DoseTraining, configure: Callable[..., Any]
) -> FittedPolicy:
    """Train the algorithm that `configure(algos, part)` describes, and keep its actor's mean.

    `part(name)` gives the settings of one network, such as the `actor`, under d3rlpy's keywords.
    """
    if agent.network == "by-stage":
        raise needs_arms("network='by-stage'", ", or use network='pooled'")
    plan, seed = agent._plan(training), derive_seed(agent.seed, "d3rlpy")
    histories = Histories.of(training, agent, plan)
    transitions = Transitions(training, histories.inputs, plan)
    training.info |= plan.describe() | {"discount": plan.gamma}  # its released name, with doses

    def policy(modules: Any) -> FittedPolicy:
        actor = getattr(modules, "policy", None) or modules.imitator
        layers = from_linear(actor)[: plan.layers + 1]  # the last is the mean; more is the spread
        config = histories.config | {"width": histories.inputs.shape[2], "tanh": True}
        return training.policy(DoseNetworkPolicy, name_layers(layers) | histories.tensors, **config)

    with quiet_d3rlpy() as d3rlpy, borrowed_global_rng(seed):

        def part(name: str = "") -> dict[str, Any]:
            settings = {
                "learning_rate": agent.learning_rate,
                "encoder_factory": d3rlpy.models.VectorEncoderFactory([plan.hidden] * plan.layers),
                "optim_factory": d3rlpy.optimizers.AdamFactory(
                    weight_decay=_DECAY * plan.weight_decay,
                    lr_scheduler_factory=d3rlpy.optimizers.CosineAnnealingLRFactory(
                        T_max=plan.steps
                    ),
                ),
            }
            return {f"{name}_{key}".lstrip("_"): value for key, value in settings.items()}

        config = configure(d3rlpy.algos, part)
        config.batch_size, config.gamma = agent.batch_size, 1.0
        algorithm = config.create(str(resolve_device(agent.device)))
        checkpoints = training.checkpoints.through(policy)
        return policy(
            train_with_d3rlpy(algorithm, transitions, training.count, plan.steps, seed, checkpoints)
        )


def actor_and_critic(part: Callable[[str], dict[str, Any]]) -> dict[str, Any]:
    """The settings that every actor-critic takes."""
    return part("actor") | part("critic") | {"tau": _TARGET_RATE}


@dataclass(frozen=True, kw_only=True)
class _DoseAgent(ValueAgent):
    _tags = ValueAgent._tags.but(arms=False, doses=True, library="d3rlpy")

    def _fit_doses(self, training: DoseTraining) -> FittedPolicy:
        return fit_actor(self, training, self._dose_config)

    def _dose_config(self, algos: ModuleType, part: Any) -> Any:
        raise NotImplementedError


@register("td3-bc")
@dataclass(frozen=True, kw_only=True)
class TD3BC(_DoseAgent):
    """TD3+BC, for doses: maximise alpha Q(H, pi(H)) / mean |Q| - (pi(H) - A)^2.

    Source: Fujimoto and Gu (2021), "A Minimalist Approach to Offline Reinforcement Learning".

    Attributes:
        alpha: the weight of the value against staying near the logged dose.
    """

    alpha: Positive = 2.5

    def _dose_config(self, algos: ModuleType, part: Any) -> Any:
        return algos.TD3PlusBCConfig(
            alpha=self.alpha, update_actor_interval=1, **actor_and_critic(part)
        )


@register("awac")
@dataclass(frozen=True, kw_only=True)
class AWAC(_DoseAgent):
    """Advantage-weighted actor-critic, for doses: maximise exp(advantage / lam) log pi(A | H).

    Source: Nair, Gupta, Dalal and Levine (2020), "AWAC: Accelerating Online Reinforcement Learning
    with Offline Datasets".

    Attributes:
        lam: the temperature; a lower one follows the best logged doses more closely.
    """

    lam: Positive = 0.5

    def _dose_config(self, algos: ModuleType, part: Any) -> Any:
        return algos.AWACConfig(lam=self.lam, **actor_and_critic(part))
