"""Networks as functions of named tensors, so that training and acting share one forward pass.

A layer's weight is `[stages, inputs, outputs]`, with `stages` 1 when all stages share it.
"""

import itertools
import math
from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import layer_norm

from stagewise.core.seeding import Noise

Tensors = dict[str, Tensor]
Cell = tuple[Tensor, Tensor]
_PASSED, _OPEN_GATES = 0.3, (3.0, -4.0, 3.0, 0.0)  # the gates write, keep and read


def name_layers(layers: Sequence[tuple[Tensor, Tensor]], prefix: str = "") -> Tensors:
    """Name (weight, bias) pairs for `forward`."""
    return {
        f"{prefix}layer{depth}.{name}": tensor
        for depth, layer in enumerate(layers)
        for name, tensor in zip(("weight", "bias"), layer, strict=True)
    }


def from_linear(module: torch.nn.Module) -> list[tuple[Tensor, Tensor]]:
    """The `nn.Linear` layers inside `module`, in order, as layers that all stages share."""
    return [
        (layer.weight.detach().cpu().T[None], layer.bias.detach().cpu()[None])
        for layer in module.modules()
        if isinstance(layer, torch.nn.Linear)
    ]


def from_module(module: torch.nn.Module, prefix: str = "") -> Tensors:
    """The named tensors of a ReLU network that all stages share, with any layer normalisation."""
    tensors = name_layers(from_linear(module), prefix)
    norms = (layer for layer in module.modules() if isinstance(layer, torch.nn.LayerNorm))
    for depth, norm in enumerate(norms, start=1):  # each is of the inputs of the next layer
        name = f"{prefix}layer{depth}"
        tensors |= {f"{name}.gain": norm.weight.detach(), f"{name}.shift": norm.bias.detach()}
    return tensors


def init_layers(stages: int, sizes: Sequence[int], noise: Noise) -> list[tuple[Tensor, Tensor]]:
    """Random layers that take `sizes[0]` inputs to `sizes[-1]` outputs."""
    return [
        (noise.normal(stages, inputs, outputs) / math.sqrt(inputs), torch.zeros(stages, outputs))
        for inputs, outputs in itertools.pairwise(sizes)
    ]


def forward(
    tensors: Mapping[str, Tensor], inputs: Tensor, stage: int | None = None, prefix: str = ""
) -> Tensor:
    """A ReLU network on one stage's `[n, d]` inputs, or on all stages' `[T, n, d]`."""
    depth = 0
    while (name := f"{prefix}layer{depth}") + ".weight" in tensors:
        weight, bias = tensors[f"{name}.weight"], tensors[f"{name}.bias"]
        inputs = inputs.relu() if depth else inputs
        if (gain := tensors.get(f"{name}.gain")) is not None:
            inputs = layer_norm(inputs, gain.shape, gain, tensors[f"{name}.shift"])
        if stage is None:
            inputs = inputs @ weight + bias[:, None]
        else:
            row = stage % len(weight)
            used = weight[row, : inputs.shape[1]]  # a full history is shorter at early stages
            inputs = torch.addmm(bias[row].to(inputs.dtype), inputs, used.to(inputs.dtype))
        depth += 1
    return inputs


def with_clock(features: Tensor, stage: Any, horizon: int) -> Tensor:
    """`[..., width]` features, then the stage on the scale from -1 to 1."""
    clock = torch.ones_like(features[..., :1]) * (2 * stage / horizon - 1)
    return torch.cat([features, clock], dim=-1)


def init_lstm(inputs: int, hidden: int, noise: Noise) -> Tensors:
    """An LSTM that starts out mostly passing on the current stage."""
    gates = torch.tensor([1.0, -1.0, 1.0, 0.0]).repeat_interleave(hidden)
    weight = noise.normal(inputs + hidden, 4 * hidden) / math.sqrt(inputs + hidden)
    return {"lstm.weight": weight.contiguous(), "lstm.bias": gates}


def passing_lstm(inputs: int, hidden: int) -> Tensors:
    """An LSTM whose first outputs start out as a small multiple of its inputs, and the rest as 0.

    Its gates are open, it forgets, and its tanh are near their linear part. So nothing of the
    current stage is lost before it has learned anything.
    """
    weight = torch.zeros(inputs + hidden, 4 * hidden)
    weight[:inputs, 3 * hidden :] = _PASSED * torch.eye(inputs, hidden)
    return {"lstm.weight": weight, "lstm.bias": torch.tensor(_OPEN_GATES).repeat_interleave(hidden)}


def lstm_step(tensors: Mapping[str, Tensor], inputs: Tensor, cell: Cell | None) -> Cell:
    """The (output, memory) after one more stage."""
    weight, bias = tensors["lstm.weight"], tensors["lstm.bias"]
    hidden = len(bias) // 4
    output, memory = cell or (weight.new_zeros(len(inputs), hidden),) * 2
    gates = torch.addmm(bias, torch.cat([inputs.to(weight.dtype), output], dim=1), weight)
    write, keep, read = gates[:, : 3 * hidden].sigmoid().chunk(3, dim=1)
    memory = keep * memory + write * gates[:, 3 * hidden :].tanh()
    return read * memory.tanh(), memory


def lstm(tensors: Mapping[str, Tensor], inputs: Tensor) -> Tensor:
    """`[T, n, hidden]` summaries of the history up to each stage."""
    outputs, cell = [], None
    for stage_inputs in inputs:
        cell = lstm_step(tensors, stage_inputs, cell)
        outputs.append(cell[0])
    return torch.stack(outputs)
