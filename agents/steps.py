"""The loop of gradient steps that our agents share, on torch's own update rules.

Making one of its optimiser classes first imports its compiler. That takes 1.1 s on two cores, in
each new process, where a default fit of `sal` to 800 patients takes 0.05 s.
"""

import math
from collections.abc import Callable, Iterable, Iterator
from typing import Any, Literal

import torch
from torch import Tensor
from torch.optim.adam import adam
from torch.optim.sgd import sgd

_ADAM: dict[str, Any] = {"beta1": 0.9, "beta2": 0.999, "eps": 1e-8, "amsgrad": False}
_SGD: dict[str, Any] = {"momentum": 0.0, "dampening": 0.0, "nesterov": False}


def descend(
    parameters: Iterable[Tensor],
    next_loss: Callable[[], Tensor],
    rates: Iterable[float],
    method: Literal["adam", "sgd"] = "adam",
    weight_decay: float = 0.0,
) -> Iterator[tuple[int, Tensor]]:
    """Move `parameters` in place, as `torch.optim.Adam` or `SGD` with their defaults would.

    There is one step for each of the learning `rates`, down the loss that `next_loss` gives, which
    is usually that of a new minibatch. After each, it yields the steps taken and that loss.
    """
    moved = list(parameters)
    means = [torch.zeros_like(parameter) for parameter in moved]
    squares = [torch.zeros_like(parameter) for parameter in moved]
    counts = [parameter.new_zeros(()) for parameter in moved]
    common: dict[str, Any] = {"weight_decay": weight_decay, "maximize": False, "fused": True}
    for taken, rate in enumerate(rates, start=1):
        loss = next_loss()
        loss.backward()
        gradients = [torch.zeros_like(one) if one.grad is None else one.grad for one in moved]
        with torch.no_grad():
            if method == "adam":
                adam(moved, gradients, means, squares, [], counts, lr=rate, **_ADAM, **common)
            else:
                sgd(moved, gradients, [], lr=rate, **_SGD, **common)
        for parameter in moved:
            parameter.grad = None
        yield taken, loss.detach()


def cosine(rate: float, steps: int, restarts: int = 0) -> list[float]:
    """Each step's learning rate. It falls from `rate` towards 0, and again after each restart."""
    period = max(1, math.ceil(steps / (restarts + 1)))
    shares = ((1 + math.cos(math.pi * (step % period) / period)) / 2 for step in range(steps))
    return [rate * share for share in shares]
