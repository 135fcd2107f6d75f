"""What a policy keeps of its agent's Q-function, and how that is read in the rewards' own units."""

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from stagewise.agents.ensembles import predict_all
from stagewise.agents.policies.layers import Tensors, forward, with_clock
from stagewise.core.observation import Observation
from stagewise.core.utilities.options import Feedback, Probability
from stagewise.core.utilities.records import Record

PREFIX = "critic."
POTENTIAL = f"{PREFIX}potential."  # a network that shaping took from the values


class Units(Record):
    """Q is `unit` times the critic's output, plus the stage's level and any potential."""

    unit: float
    levels: list[float | None]  # None at a stage for which nothing was learned
    potential_unit: float = 0.0
    gamma: Probability = 1.0
    feedback: Feedback
    needs_choice: bool = False  # whether it learned only of patients with several treatments


class Critic(NamedTuple):
    """What an agent hands to its policy. Without tensors, the policy's own outputs are values."""

    units: Units
    tensors: Tensors


def numbered(export: Callable[[Any, str], Tensors], networks: Iterable[Any]) -> Tensors:
    """The tensors of one or two critics, from what gives those of a network under a prefix."""
    exported = (export(network, f"{PREFIX}{number}.") for number, network in enumerate(networks))
    return {name: tensor for tensors in exported for name, tensor in tensors.items()}


def least(tensors: Tensors, inputs: Tensor, stage: int) -> Tensor | None:
    """The lower of the `numbered` critics' outputs, as their agents take it; None without any."""
    prefixes = (f"{PREFIX}{number}." for number in range(2))
    kept = [prefix for prefix in prefixes if f"{prefix}layer0.weight" in tensors]
    outputs = [forward(tensors, inputs, stage, prefix) for prefix in kept]
    return torch.stack(outputs).amin(dim=0) if outputs else None


def potential(tensors: Tensors, features: Tensor, seen: Observation) -> Tensor:
    """`[n]` the output of the network under `POTENTIAL`."""
    lacking = tensors[f"{POTENTIAL}linear"].shape[1] - 1 - features.shape[1]
    padded = torch.nn.functional.pad(features.float(), (0, lacking))
    return predict_all(tensors, with_clock(padded, seen.stage, seen.horizon), POTENTIAL)[0, :, 0]
