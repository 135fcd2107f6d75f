"""Training d3rlpy's algorithms on our transitions, and an actor for doses by one of them."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from stagewise.agents.checkpoints import Checkpoints
from stagewise.agents.deep.network import Histories
from stagewise.agents.deep.settings import DeepAgent, Plan
from stagewise.agents.deep.transitions import Transitions
from stagewise.agents.dosing.moves import cloned
from stagewise.agents.dosing.policies import DoseNetworkPolicy
from stagewise.agents.dosing.training import DoseTraining
from stagewise.agents.policies.fitted import FittedPolicy
from stagewise.agents.policies.layers import from_linear, name_layers
from stagewise.core.devices import resolve_device
from stagewise.core.doses import needs_arms
from stagewise.core.outside_models.d3rlpy import quiet_d3rlpy
from stagewise.core.seeding import borrowed_global_rng, derive_seed

_FOLLOWS_IN = 200  # steps, or one over a soft target's rate

# The settings of one network, such as the `actor`, under d3rlpy's keywords. It takes a step at
# `every` so many updates, and any further keywords are for its layers.
Part = Callable[..., dict[str, Any]]


def train_with_d3rlpy(
    algorithm: Any, transitions: Transitions, steps: int, seed: int, checkpoints: Checkpoints
) -> Any:
    """The trained networks. d3rlpy's own loop makes the same updates, but samples one by one."""
    rng = np.random.default_rng(seed)
    for step in range(steps):
        batch = transitions.batch(rng.integers(len(transitions), size=algorithm.batch_size))
        algorithm.update(batch.for_d3rlpy())
        checkpoints.offer(step + 1, steps, lambda: algorithm.impl.modules)
    return algorithm.impl.modules


def actor_critic_settings(agent: DeepAgent) -> dict[str, Any]:
    """What every actor-critic has among its own settings."""
    follows_in = agent._stated("target_update", _FOLLOWS_IN, _FOLLOWS_IN)
    return {"target rate": 1 / follows_in, "band around a clone": not agent.textbook}


def fit_actor(
    agent: DeepAgent,
    training: DoseTraining,
    configure: Callable[[Any, Part, dict[str, Any]], Any],
    mend: Callable[[Any], None] = lambda modules: None,
) -> FittedPolicy:
    """Train the algorithm that `configure(algos, part, own)` describes, and keep its actor's mean.

    `own` are the agent's own settings. `mend` may change d3rlpy's networks before they are trained.
    """
    if agent.network == "by-stage":
        raise needs_arms("network='by-stage'", ", or use network='pooled'")
    plan, seed = agent._plan(training), derive_seed(agent.seed, "d3rlpy")
    histories, own = Histories.of(training, agent, plan), agent._own(plan, doses=True)
    actions = training.actions
    if own.get("band around a clone"):
        clone, band = cloned(training, histories.inputs)
        training.bounds, actions = clone.tensors, band.moves(actions.float())
    transitions = Transitions(training, histories.inputs, actions, plan)
    agent._record(training, plan)

    def policy(modules: Any) -> FittedPolicy:
        actor = getattr(modules, "policy", None) or modules.imitator
        layers = from_linear(actor)[: plan.layers + 1]  # the last is the mean; more is the spread
        config = histories.config | {"width": histories.inputs.shape[2], "tanh": True}
        tensors = name_layers(layers) | histories.tensors
        return training.policy(DoseNetworkPolicy, tensors, **config)

    with quiet_d3rlpy() as d3rlpy, borrowed_global_rng(seed):
        config = configure(d3rlpy.algos, _parts(d3rlpy, plan, agent.learning_rate), own)
        config.batch_size, config.gamma = agent.batch_size, 1.0
        if "target rate" in own:
            config.tau = own["target rate"]
        algorithm = config.create(str(resolve_device(agent.device)))
        algorithm.create_impl(tuple(transitions.observations.shape[1:]), training.count)
        mend(algorithm.impl.modules)
        checkpoints = training.checkpoints.through(policy)
        return policy(train_with_d3rlpy(algorithm, transitions, plan.steps, seed, checkpoints))


def _parts(d3rlpy: Any, plan: Plan, learning_rate: float) -> Part:
    def part(name: str = "", every: int = 1, **layers: Any) -> dict[str, Any]:
        schedule = d3rlpy.optimizers.CosineAnnealingLRFactory(T_max=math.ceil(plan.steps / every))
        sizes = [plan.hidden] * plan.layers
        settings = {
            "learning_rate": learning_rate,
            "encoder_factory": d3rlpy.models.VectorEncoderFactory(sizes, **layers),
            "optim_factory": d3rlpy.optimizers.AdamFactory(
                weight_decay=plan.weight_decay, lr_scheduler_factory=schedule
            ),
        }
        return {f"{name}_{key}".lstrip("_"): value for key, value in settings.items()}

    return part
