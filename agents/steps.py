"""Gradient steps, by torch's own update rules.

Its optimiser classes would first import its compiler, which takes far longer than most fits here.
"""

import math
from typing import Any, Literal

import torch
from torch import Tensor
from torch.optim.adam import adam
from torch.optim.sgd import sgd


class Stepper:
    """Moves `parameters` in place, as `torch.optim.Adam` or `SGD` with their defaults would."""

    def __init__(self, parameters: list[Tensor], method: Literal["adam", "sgd"]) -> None:
        self._parameters, self._method = parameters, method
        self._means = [torch.zeros_like(parameter) for parameter in parameters]
        self._squares = [torch.zeros_like(parameter) for parameter in parameters]
        self._counts = [parameter.new_zeros(()) for parameter in parameters]

    def step(self, loss: Tensor, rate: float) -> None:
        """One step down `loss`."""
        loss.backward()
        gradients = [torch.zeros_like(p) if p.grad is None else p.grad for p in self._parameters]
        with torch.no_grad():
            if self._method == "adam":
                adam(
                    *(self._parameters, gradients, self._means, self._squares, [], self._counts),
                    **{"beta1": 0.9, "beta2": 0.999, "eps": 1e-8, "amsgrad": False} | _plain(rate),
                )
            else:
                sgd(
                    *(self._parameters, gradients, []),
                    **{"momentum": 0.0, "dampening": 0.0, "nesterov": False} | _plain(rate),
                )
        for parameter in self._parameters:
            parameter.grad = None


def _plain(rate: float) -> dict[str, Any]:
    return {"lr": rate, "weight_decay": 0.0, "maximize": False, "fused": True}


def cosine(step: int, period: int) -> float:
    """The share of the learning rate at a step, falling from 1 towards 0 in each period."""
    return (1 + math.cos(math.pi * (step % period) / period)) / 2
