"""Training d3rlpy's algorithms on our transitions, and an actor for doses by one of them."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from torch.nn import Module, ModuleDict

from stagewise.agents.checkpoints import Checkpoints
from stagewise.agents.deep.lesson import Lesson, resume
from stagewise.agents.deep.network import Histories
from stagewise.agents.deep.settings import DeepAgent, Plan
from stagewise.agents.deep.transitions import Transitions
from stagewise.agents.dosing.moves import cloned
from stagewise.agents.dosing.policies import DoseNetworkPolicy
from stagewise.agents.dosing.training import DoseTraining
from stagewise.agents.policies.critic import numbered
from stagewise.agents.policies.fitted import FittedPolicy
from stagewise.agents.policies.layers import from_linear, from_module, name_layers
from stagewise.core.devices import resolve_device
from stagewise.core.outside_models.d3rlpy import quiet_d3rlpy
from stagewise.core.seeding import borrowed_global_rng, derive_seed

_FOLLOWS_IN = 200  # steps, or one over a soft target's rate

# The settings of one network, such as the `actor`, under d3rlpy's keywords. It takes a step at
# `every` so many updates, and any further keywords are for its layers.
Part = Callable[..., dict[str, Any]]


def train_with_d3rlpy(
    algorithm: Any,
    transitions: Transitions,
    steps: int,
    seed: int,
    checkpoints: Checkpoints,
    earlier: Lesson | None,
) -> ModuleDict:
    """The trained networks. d3rlpy's own loop makes the same updates, but samples one by one."""
    parts = vars(algorithm.impl.modules).items()
    networks = ModuleDict({name: part for name, part in parts if isinstance(part, Module)})
    resume(networks, earlier)
    rng = np.random.default_rng(seed)
    for step in range(steps):
        batch = transitions.batch(rng.integers(len(transitions), size=algorithm.batch_size))
        algorithm.update(batch.for_d3rlpy())
        checkpoints.offer(step + 1, steps, lambda: networks)
    return networks


def actor_critic_settings(agent: DeepAgent) -> dict[str, Any]:
    """What every actor-critic has among its own settings."""
    follows_in = agent._stated("target_update", _FOLLOWS_IN, _FOLLOWS_IN)
    return {"target rate": 1 / follows_in, "band around a clone": not agent.textbook}


def fit_actor(
    agent: Any, training: DoseTraining, histories: Histories, plan: Plan, earlier: Lesson | None
) -> Lesson:
    """Train a `NetworkAgent`'s algorithm for doses. The policy is its actor's mean."""
    own, seed = agent._own(plan, doses=True), derive_seed(agent.seed, "d3rlpy")
    actions, clone = training.actions, None
    if own.get("band around a clone"):
        clone, band = cloned(training, histories.inputs, earlier.clone if earlier else None)
        training.bounds, actions = clone.tensors, band.moves(actions.float())
    kept = earlier.shaping if earlier else None
    transitions = Transitions(training, histories.inputs, actions, plan, kept)

    def policy(networks: ModuleDict) -> FittedPolicy:
        actor, critic = networks["policy" if "policy" in networks else "imitator"], None
        if "q_funcs" in networks:
            critics = numbered(from_module, networks["q_funcs"].children())
            critic = transitions.shaping.critic(training, plan, critics)
        layers = from_linear(actor)[: plan.layers + 1]  # the last is the mean; more is the spread
        config = histories.config | {"width": histories.inputs.shape[2], "tanh": True}
        tensors = name_layers(layers) | histories.tensors
        return training.policy(DoseNetworkPolicy, tensors, critic, **config)

    with quiet_d3rlpy() as d3rlpy, borrowed_global_rng(seed):
        config = agent._dose_config(d3rlpy.algos, _parts(d3rlpy, plan, agent.learning_rate), own)
        config.batch_size, config.gamma = agent.batch_size, 1.0
        if "target rate" in own:
            config.tau = own["target rate"]
        algorithm = config.create(str(resolve_device(agent.device)))
        algorithm.create_impl(tuple(transitions.observations.shape[1:]), training.count)
        agent._mend(algorithm.impl.modules)
        checkpoints = training.checkpoints.through(policy)
        networks = train_with_d3rlpy(algorithm, transitions, plan.steps, seed, checkpoints, earlier)
    return Lesson(policy(networks), plan, networks, histories.tensors, transitions.shaping, clone)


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
