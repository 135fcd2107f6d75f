"""From a stage's index f to its treatment effect: the link's shape and each stage's size."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

_FIRST_SOFTNESS, _LINEAR_SOFTNESS = 0.2, 20.0  # nearly a sign; and in effect a line
_FIRST_NOISE = 0.5  # standard deviation, for a response of variance 1
_LEAST_NOISE = 1e-3  # variance, so that a perfect fit does not send infinite messages
_ALIKE = 0.04  # summed squared differences below which stages are pulled together no harder
_CARRY_PRECISION = 16  # of the mean carry-over's prior: effects seldom hang on the last treatment
_NOISE_PRECISION = 0.2  # of the log noise's prior, which only keeps it finite


class Moments(NamedTuple):
    """Of the link's value, when the index is normal."""

    mean: Tensor
    variance: Tensor
    slope: Tensor  # the expected derivative
    widening: Tensor  # the derivative of the variance


def link_moments(mean: Tensor, variance: Tensor, softness: Tensor) -> Moments:
    """For g(f) = sqrt(1 + softness^2) erf(f / (softness sqrt 2)), from a sign to a line."""
    height = (1 + softness.square()).sqrt()
    spread = variance + softness.square()
    z = mean * (2 * spread).rsqrt()
    value = z.erf()
    # Exact for a centred index and for a sharp link, and close in between.
    most = height.square() * (variance / spread).clamp(max=0.9999).asin() * (2 / math.pi)
    slope = (-z.square().clamp(max=30)).exp() * (2 / math.pi / spread).sqrt()
    return Moments(
        height * value, most * (1 - value.square()), height * slope, -2 * most * value * slope
    )


class Link:
    """effect_t = size_t (1 + carry_t A_{t-1}) g(f_t), and the noise that nothing explains."""

    def __init__(
        self, shape: tuple[int, int], responses: int, size: float, learn_shape: bool
    ) -> None:
        self.log_size = torch.full(shape, math.log(size))  # by contrast and stage
        self.carry = torch.zeros(shape)
        self.log_softness = torch.tensor(
            math.log(_FIRST_SOFTNESS if learn_shape else _LINEAR_SOFTNESS)
        )
        self.log_noise = torch.full((responses, 1), math.log(_FIRST_NOISE))
        self.parameters = [self.log_size, self.carry, self.log_noise]
        if learn_shape:
            self.parameters.append(self.log_softness)
        for parameter in self.parameters:
            parameter.requires_grad_()
        self._first_size = math.log(size)

    @property
    def softness(self) -> Tensor:
        """Near 0 the link is a sign; above about 3 it is linear."""
        return self.log_softness.clamp(-5, 5).exp()

    @property
    def noise_variance(self) -> Tensor:
        """`[responses, 1]`."""
        return (2 * self.log_noise.clamp(max=5)).exp() + _LEAST_NOISE

    def sizes(self, last: Tensor) -> Tensor:
        """`[C, T, n]` effect sizes, given the previous treatments as -1, 0 or +1."""
        return self.log_size.clamp(max=5).exp()[..., None] * (1 + self.carry[..., None] * last)

    def penalty(self) -> Tensor:
        """Minus the log prior. Stages are pulled together, the harder the more alike they look."""
        level, stages = self.log_size.mean(), self.log_size.numel()
        spread = (self.log_size - level).square().sum()
        carry = (self.carry - self.carry.mean()).square().sum()
        return (
            (stages / 2 + 0.5) * ((_ALIKE + spread).log() + (_ALIKE + carry).log())
            + 0.5 * (level - self._first_size).square()
            + _CARRY_PRECISION / 2 * self.carry.mean().square()
            + 0.5 * (self.log_softness + 1).square()
            + _NOISE_PRECISION / 2 * self.log_noise.square().sum()
        )
