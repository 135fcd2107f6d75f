"""Noise that is a function of the seed, the patient and the stage, and of nothing else.

It is torch code like any other, so a kernel makes it in its own registers. It is the same on every
device and in blocks of any size.

Threefry-2x32 with 20 rounds (Salmon, Moraes, Dror and Shaw, 2011, "Parallel Random Numbers: As Easy
as 1, 2, 3") hashes the seed, patient and stage into four words. They are the state of
Doty-Humphrey's generator sfc32, from which the stage draws. A word gives one uniform, and two words
give two normals by the method of Box and Muller.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from stagewise.core.seeding import UNIFORM_STEPS, Noise

_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))
_PARITY = 0x1BD11BDA
# Taylor's series in the squared angle, highest power first. Up to a right angle they are exact in
# float32, and far quicker than functions that must take any angle.
_SINE = tuple((-1) ** k / math.factorial(2 * k + 1) for k in reversed(range(6)))
_COSINE = tuple((-1) ** k / math.factorial(2 * k) for k in reversed(range(7)))


def _shifted_right(word: Tensor, bits: int) -> Tensor:
    return (word >> bits) & ((1 << (32 - bits)) - 1)


def _rotated(word: Tensor, bits: int) -> Tensor:
    return (word << bits) | _shifted_right(word, 32 - bits)


def threefry(key: Sequence[Tensor], first: Tensor, second: Tensor) -> tuple[Tensor, Tensor]:
    """The two words for a key's two and a counter's two. All are int32, whose sums wrap around."""
    keys = (key[0], key[1], key[0] ^ key[1] ^ _PARITY)
    first, second = first + keys[0], second + keys[1]
    for group in range(1, 6):
        for bits in _ROTATIONS[(group - 1) % 2]:
            first = first + second
            second = _rotated(second, bits) ^ first
        first, second = first + keys[group % 3], second + (keys[(group + 1) % 3] + group)
    return first, second


def to_normals(first: Tensor, second: Tensor) -> tuple[Tensor, Tensor]:
    """One word gives a sign and a radius of up to 6.6, and the other an angle in a half circle."""
    chance = ((first & (2**31 - 1)).float() + 0.5) * 2.0**-31
    radius, angle = (-2 * chance.log()).sqrt(), second.float() * (math.pi * 2.0**-32)
    square = angle * angle
    across = radius.where(first >= 0, -radius) * _polynomial(_COSINE, square)
    return across, radius * angle * _polynomial(_SINE, square)


def _polynomial(coefficients: tuple[float, ...], x: Tensor) -> Tensor:
    highest, *others = (x.new_full((), coefficient) for coefficient in coefficients)
    for coefficient in others:
        highest = torch.addcmul(coefficient, highest, x)
    return highest


class CounterNoise(Noise):
    """The draws of some patients on the way to one stage.

    Args:
        seeds: `[n]` the rollout's seed, as int32.
        patients: `[n]` their numbers, as int32.
        stage: the one that these draws lead to.
    """

    def __init__(self, seeds: Tensor, patients: Tensor, stage: Any) -> None:
        self.device, self._count = patients.device, len(patients)
        halves = torch.arange(2, dtype=torch.int32, device=self.device)[:, None]
        key = (seeds, patients.new_zeros(1) + stage)
        self._state = tuple(torch.cat(threefry(key, patients, halves)))

    def normal(self, *shape: int) -> Tensor:
        return self._draw(shape, self._normals)

    def uniform(self, *shape: int) -> Tensor:
        return self._draw(shape, self._uniforms)

    def _word(self) -> Tensor:
        a, b, c, counter = self._state
        word = a + b + counter
        self._state = (b ^ _shifted_right(b, 9), c + (c << 3), _rotated(c, 21) + word, counter + 1)
        return word

    def _uniforms(self, count: int) -> Tensor:
        words = torch.stack([self._word() for _ in range(count)])
        return (words & (UNIFORM_STEPS - 1)).float() * (1 / UNIFORM_STEPS)

    def _normals(self, count: int) -> Tensor:
        pairs = [torch.stack(to_normals(self._word(), self._word())) for _ in range(0, count, 2)]
        return torch.cat(pairs)[:count]

    def _draw(self, shape: tuple[int, ...], make: Callable[[int], Tensor]) -> Tensor:
        """`make` gives so many rows across patients. A draw without their axis is shared out."""
        patients, size = self._count, math.prod(shape)
        rows = make(max(math.ceil(size / patients), 1)).flatten()[:size]
        if patients not in shape:
            return rows.reshape(shape)
        axis = shape.index(patients)
        return rows.view(*shape[:axis], *shape[axis + 1 :], patients).movedim(-1, axis)


def as_word(seed: int) -> int:
    """A 32-bit seed as an int32 holds it."""
    return seed - 2**32 * (seed >= 2**31)
