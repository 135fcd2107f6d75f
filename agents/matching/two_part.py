"""A function of the history with a part that all stages share, and a part for each stage.

Each part is linear plus a small network. Each of those four has its own penalty.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from stagewise.agents.checkpoints import NOWHERE, Checkpoints
from stagewise.agents.policies.layers import Tensors, name_layers
from stagewise.agents.steps import cosine, descend
from stagewise.core.errors import StagewiseError
from stagewise.core.seeding import Noise

_CELLS = 6000  # most patients times stages in a gradient step
_FEWEST = 200  # patients in one, however long their episodes
_FIRST_SIZE = 0.5  # of a hidden unit's input, at the start


class Penalties(NamedTuple):
    """On each part's squared weights, against a sum over patients."""

    shared_linear: float
    stage_linear: float
    shared_network: float
    stage_network: float


class Descent(NamedTuple):
    """How the function is trained."""

    outputs: int
    hidden: int
    steps: int
    rate: float
    seed: int


def evaluate(parts: Tensors, inputs: Tensor) -> Tensor:
    """`[T, n, outputs]` from `[T, n, d]` inputs, whose last column is 1."""
    first, last = _joined(parts)
    linear = parts["shared_linear"] + parts["stage_linear"]
    return torch.baddbmm(inputs @ linear, (inputs @ first).relu_(), last)


def _joined(parts: Tensors) -> tuple[Tensor, Tensor]:
    """The two networks as one for each stage."""
    stages = len(parts["stage_linear"])
    first, last = (
        [parts[f"shared_network.{layer}"].expand(stages, -1, -1), parts[f"stage_network.{layer}"]]
        for layer in ("first", "last")
    )
    return torch.cat(first, dim=2), torch.cat(last, dim=1)


def average(fits: list[Tensors]) -> Tensors:
    """The mean of several such functions, as one with wider networks."""

    def joined(name: str) -> Tensor:
        own = [parts[name] for parts in fits]
        if name.endswith("first"):
            return torch.cat(own, dim=2)
        return (
            torch.cat(own, dim=1) / len(own) if name.endswith("last") else torch.stack(own).mean(0)
        )

    return {name: joined(name) for name in fits[0]}


def as_layers(parts: Tensors, prefix: str = "") -> Tensors:
    """The same function as a plain network, since x is relu(x) - relu(-x)."""
    (first, last), linear = _joined(parts), parts["shared_linear"] + parts["stage_linear"]
    through = torch.eye(linear.shape[2]).to(last).expand(len(linear), -1, -1)
    first, last = torch.cat([first, linear, -linear], 2), torch.cat([last, through, -through], 1)
    return name_layers([(first[:, :-1], first[:, -1]), (last, 0 * last[:, 0])], prefix)


def minimise(
    loss: Callable[[Tensor, Tensor], Tensor],
    inputs: Tensor,
    patients: Tensor,
    penalties: Penalties,
    descent: Descent,
    checkpoints: Checkpoints = NOWHERE,
) -> Tensors:
    """The parts that minimise the penalties plus `loss(outputs, patients)`, a sum over those."""
    (stages, _, width), noise = inputs.shape, Noise(descent.seed)
    sizes, parts = {}, {}
    for scope, count in (("shared", 1), ("stage", stages)):
        first = _FIRST_SIZE / math.sqrt(width) * noise.normal(count, width, descent.hidden)
        parts[f"{scope}_linear"] = torch.zeros(count, width, descent.outputs)
        parts[f"{scope}_network.first"] = first
        parts[f"{scope}_network.last"] = torch.zeros(count, descent.hidden, descent.outputs)
    for name in parts:
        parts[name] = parts[name].to(inputs.device).requires_grad_()
        sizes[name] = getattr(penalties, name.partition(".")[0]) / len(patients)
    batch, waiting = max(_FEWEST, _CELLS // stages), list[Tensor]()

    def next_loss() -> Tensor:
        if not waiting:
            order = noise.uniform(len(patients)).argsort().to(patients.device)
            waiting.extend(patients[order].tensor_split(math.ceil(len(patients) / batch)))
        some = waiting.pop()
        mean = loss(evaluate(parts, inputs.index_select(1, some)), some) / len(some)
        return mean + sum(sizes[name] * part.square().sum() for name, part in parts.items())

    for step, _ in descend(parts.values(), next_loss, cosine(descent.rate, descent.steps)):
        checkpoints.offer(step, descent.steps, lambda: parts)
    if not all(part.isfinite().all() for part in parts.values()):
        raise StagewiseError("Training diverged: lower learning_rate.")
    return {name: part.detach() for name, part in parts.items()}
