"""Random functions from a patient's state to the effect of each treatment."""

from collections.abc import Callable
from typing import Any, Literal, NamedTuple

import numpy as np
import torch
from torch import Tensor

Shape = Literal["linear", "tree", "waves", "products", "network"]
_MOST_INPUTS = 4  # covariates that one rule depends on
_DEPTH, _WAVES, _PRODUCTS, _UNITS = 3, 3, 4, 16
_SAMPLE = 4096  # standard normal states, on which an effect is centred and scaled


def normal(rng: np.random.Generator, *shape: int, sd: float = 1.0) -> Tensor:
    """Normal constants of an instance."""
    return torch.from_numpy(sd * rng.normal(size=shape)).float()


class _Linear(NamedTuple):
    @classmethod
    def draw(cls, inputs: int, rng: np.random.Generator) -> "_Linear":
        return cls()

    def __call__(self, x: Tensor) -> Tensor:
        return x


class _Tree(NamedTuple):
    """The indicators of a full binary tree's leaves. Node k has the children 2k + 1 and 2k + 2."""

    columns: Tensor
    thresholds: Tensor

    @classmethod
    def draw(cls, inputs: int, rng: np.random.Generator) -> "_Tree":
        nodes = 2**_DEPTH - 1
        return cls(torch.from_numpy(rng.integers(inputs, size=nodes)), normal(rng, nodes, sd=0.5))

    def __call__(self, x: Tensor) -> Tensor:
        above, node = x[:, self.columns] > self.thresholds, x.new_zeros(len(x), 1, dtype=torch.long)
        for _ in range(_DEPTH):
            node = 2 * node + 1 + above.gather(1, node)
        return (node == len(self.columns) + torch.arange(2**_DEPTH, device=x.device)).float()


class _Waves(NamedTuple):
    """Sines along random directions."""

    frequencies: Tensor
    phases: Tensor

    @classmethod
    def draw(cls, inputs: int, rng: np.random.Generator) -> "_Waves":
        return cls(normal(rng, inputs, _WAVES, sd=1.2 / inputs**0.5), normal(rng, _WAVES))

    def __call__(self, x: Tensor) -> Tensor:
        return torch.addmm(self.phases, x, self.frequencies).sin()


class _Products(NamedTuple):
    """Products of three covariates, each with an offset, so that lower orders appear too."""

    columns: Tensor
    offsets: Tensor

    @classmethod
    def draw(cls, inputs: int, rng: np.random.Generator) -> "_Products":
        columns = [rng.choice(inputs, 3, replace=inputs < 3) for _ in range(_PRODUCTS)]
        return cls(torch.from_numpy(np.array(columns)), normal(rng, _PRODUCTS, 3))

    def __call__(self, x: Tensor) -> Tensor:
        return (x[:, self.columns] + self.offsets).prod(dim=2)


class _Network(NamedTuple):
    """Two hidden layers with random weights."""

    first: Tensor
    bias: Tensor
    second: Tensor

    @classmethod
    def draw(cls, inputs: int, rng: np.random.Generator) -> "_Network":
        first, bias = normal(rng, inputs, _UNITS, sd=2 / inputs**0.5), normal(rng, _UNITS)
        return cls(first, bias, normal(rng, _UNITS, _UNITS, sd=2 / _UNITS**0.5))

    def __call__(self, x: Tensor) -> Tensor:
        return (torch.addmm(self.bias, x, self.first).tanh() @ self.second).tanh()


_BASES: dict[str, Any] = {
    "linear": _Linear,
    "tree": _Tree,
    "waves": _Waves,
    "products": _Products,
    "network": _Network,
}


class Effect(NamedTuple):
    """f(x) `[n, outputs]`: a random combination of basis functions of a few columns of x."""

    columns: Tensor
    basis: Callable[[Tensor], Tensor]
    slopes: Tensor
    level: Tensor

    @classmethod
    def draw(
        cls, shape: Shape, covariates: int, outputs: int, rng: np.random.Generator
    ) -> "Effect":
        """Over standard normal states each output has mean 0, and their largest has mean 1.

        A single output has a mean size of 1 instead.
        """
        inputs = min(covariates, _MOST_INPUTS)
        columns = torch.from_numpy(rng.choice(covariates, inputs, replace=False))
        basis = _BASES[shape].draw(inputs, rng)
        sample = basis(normal(rng, _SAMPLE, inputs)).double()
        slopes = normal(rng, outputs, sample.shape[1]).T.double()
        values = (sample - sample.mean(dim=0)) @ slopes
        slopes = slopes / (values.amax(dim=1) if outputs > 1 else values.abs()).mean()
        return cls(columns, basis, slopes.float(), -(sample.mean(dim=0) @ slopes).float())

    def __call__(self, x: Tensor) -> Tensor:
        return torch.addmm(self.level, self.basis(x.index_select(1, self.columns)), self.slopes)
