"""Small networks that are fitted side by side, each stopped early on patients of its own."""

import itertools
from collections.abc import Callable, Mapping

import torch
from torch import Tensor

from stagewise.agents.policies.layers import Tensors, init_layers, name_layers
from stagewise.agents.steps import descend
from stagewise.core.seeding import Noise

MEMBERS = 4
_HIDDEN = (64, 64)
_RATE, _DECAY = 3e-3, 1e-4
_AVERAGED = 0.02  # the weight of the latest step in the running mean of the parameters
_HELD_OUT = 5  # one patient in so many, from a single network
_JUDGED_ON = 8  # minibatches' worth of held-out examples
_CHECKED_EVERY, _PATIENCE = 50, 5  # steps; and checks in a row at which no member improves

# `[members, b]` the loss of some networks on each of `[members, b]` examples, given by number.
Loss = Callable[[Tensors, Tensor], Tensor]


def new_networks(members: int, inputs: int, outputs: int, noise: Noise, like: Tensor) -> Tensors:
    """Each is a linear map plus two hidden layers, and starts out giving 0."""
    *hidden, (weight, bias) = init_layers(members, (inputs, *_HIDDEN, outputs), noise)
    networks = name_layers([*hidden, (0 * weight, bias)])
    networks["linear"] = torch.zeros(members, inputs, outputs)
    return {name: tensor.to(like).requires_grad_() for name, tensor in networks.items()}


def predict(networks: Mapping[str, Tensor], inputs: Tensor, prefix: str = "") -> Tensor:
    """`[members, b, outputs]`, from each member's own `[members, b, inputs]`.

    They are smooth, since a policy is to follow their gradients.
    """
    units = inputs
    for depth in range(len(_HIDDEN) + 1):
        weight, bias = (networks[f"{prefix}layer{depth}.{part}"] for part in ("weight", "bias"))
        units = torch.nn.functional.silu(units) if depth else units
        units = torch.baddbmm(bias[:, None], units, weight)
    return torch.baddbmm(units, inputs, networks[f"{prefix}linear"])


def predict_all(networks: Mapping[str, Tensor], inputs: Tensor, prefix: str = "") -> Tensor:
    """`[members, ..., outputs]`, where all members are given the same `[..., inputs]`."""
    members = len(networks[f"{prefix}linear"])
    flat = inputs.reshape(1, -1, inputs.shape[-1]).expand(members, -1, -1)
    return predict(networks, flat, prefix).view(members, *inputs.shape[:-1], -1)


def even_edges(count: int, parts: int, device: torch.device) -> Tensor:
    """Where so many even shares of `count` things begin, and then `count`."""
    return torch.arange(parts + 1, device=device) * count // parts


def shuffled_rows(mask: Tensor, noise: Noise) -> tuple[Tensor, Tensor]:
    """The stage and the patient of each decision in a `[T, n]` mask, patient after patient.

    The patients are in a random order, so any run of them is a random sample.
    """
    order = noise.uniform(mask.shape[1]).argsort()
    position, stages = mask.T[order].nonzero().T
    return stages, order[position]


def patient_edges(stages: Tensor, parts: int) -> Tensor:
    """Among `shuffled_rows`, where so many even shares of the patients begin, and then the end."""
    bounds = torch.nn.functional.pad((stages == 0).nonzero()[:, 0], (0, 1), value=len(stages))
    return bounds[even_edges(len(bounds) - 1, parts, bounds.device)]


def fit_one(x: Tensor, y: Tensor, stages: Tensor, noise: Noise, steps: int) -> Tensors:
    """One network's least squares fit of standardised `[rows, k]`, on `shuffled_rows`."""

    def loss(networks: Tensors, rows: Tensor) -> Tensor:
        return (predict(networks, x[rows]) - y[rows]).square().mean(dim=2)

    start = new_networks(1, x.shape[1], y.shape[1], noise, x)
    return fitted(start, loss, patient_edges(stages, _HELD_OUT), noise, steps=steps)


def fitted(
    networks: Tensors,
    loss: Loss,
    edges: Tensor,
    noise: Noise,
    *,
    steps: int,
    batch: int = 128,
    judged_by: Loss | None = None,
) -> Tensors:
    """Each member's parameters at the step where its held-out loss was least.

    The examples are numbered from 0 to `edges[-1]`. Member k holds out those from `edges[k]` to
    `edges[k + 1]`, and learns from the rest. What is judged and kept is a running mean of its
    parameters, which is far less noisy than the latest ones.
    """
    members, count = len(networks["linear"]), int(edges[-1])
    starts, ends = edges[:members, None], edges[1 : members + 1, None]
    spaced = torch.arange(_JUDGED_ON * batch, device=edges.device)
    held_out = starts + (ends - starts) * spaced // len(spaced)
    others = (count - (ends - starts)).clamp(min=1)

    def next_loss() -> Tensor:
        picks = (noise.uniform(members, batch).to(edges.device) * others).long()
        return loss(networks, (ends + picks) % count).mean(dim=1).sum()

    def held_out_loss() -> Tensor:
        return (judged_by or loss)(smooth, held_out).mean(dim=1)

    smooth, best = frozen(networks), frozen(networks)
    least, waited = held_out_loss(), 0
    rates = itertools.repeat(_RATE, steps)
    for step, _ in descend(networks.values(), next_loss, rates, weight_decay=_DECAY):
        for name, tensor in smooth.items():
            tensor.lerp_(networks[name].detach(), max(_AVERAGED, 4 / (step + 3)))
        if step % _CHECKED_EVERY and step < steps:
            continue
        better = (now := held_out_loss()) < least
        least, waited = now.minimum(least), 0 if better.any() else waited + 1
        for name, tensor in smooth.items():
            best[name] = tensor.where(better.view(-1, *[1] * (tensor.ndim - 1)), best[name])
        if waited == _PATIENCE:
            break
    return best


def frozen(networks: Mapping[str, Tensor]) -> Tensors:
    """A copy that takes no gradients."""
    return {name: tensor.detach().clone() for name, tensor in networks.items()}
