"""Noise that is a function of the seed, the patient, the stage and the slot, and of nothing else.

It has no state to carry from draw to draw, so a compiler can fuse it with what uses it, and it is
the same on every device and in blocks of any size.

The bits are Threefry-2x32 with 20 rounds, from Salmon, Moraes, Dror and Shaw (2011), "Parallel
Random Numbers: As Easy as 1, 2, 3". Its key is (seed, stage) and its counter (patient, slot).
A slot's two words give two uniforms, or two normals by the method of Box and Muller.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from stagewise.core.compiling.recording import as_one_operation, is_recording
from stagewise.core.seeding import UNIFORM_STEPS, Noise

_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))
_PARITY = 0x1BD11BDA
# A draw of so many slots hashes its own, which then fuse with its use. They are numbered apart.
_WIDE, _FIRST_WIDE = 4, 2**30
# Taylor's series in the squared angle, highest power first. Up to a right angle they are exact in
# float32, and far quicker than functions that must take any angle.
_SINE = tuple((-1) ** k / math.factorial(2 * k + 1) for k in reversed(range(6)))
_COSINE = tuple((-1) ** k / math.factorial(2 * k) for k in reversed(range(7)))


def threefry(key: Sequence[Tensor], first: Tensor, second: Tensor) -> tuple[Tensor, Tensor]:
    """The two words for a key's two and a counter's two. All are int32, whose sums wrap around."""
    keys = (key[0], key[1], key[0] ^ key[1] ^ _PARITY)
    first, second = first + keys[0], second + keys[1]
    for group in range(1, 6):
        for bits in _ROTATIONS[(group - 1) % 2]:
            first = first + second
            second = ((second << bits) | ((second >> (32 - bits)) & ((1 << bits) - 1))) ^ first
        first, second = first + keys[group % 3], second + (keys[(group + 1) % 3] + group)
    return first, second


def words(patients: Tensor, key: Sequence[Tensor], start: int, stop: int) -> tuple[Tensor, Tensor]:
    """Both `[slots, n]` words of the slots from `start` to `stop`, for each patient."""
    slots = torch.arange(start, stop, dtype=torch.int32, device=patients.device)
    return threefry(key, patients[None], slots[:, None])


def to_normals(first: Tensor, second: Tensor) -> tuple[Tensor, Tensor]:
    """One word gives a sign and a radius of up to 6.6, and the other an angle in a half circle."""
    chance = ((first & (2**31 - 1)).float() + 0.5) * 2.0**-31
    radius, angle = (-2 * chance.log()).sqrt(), second.float() * (math.pi * 2.0**-32)
    square = angle * angle
    across = radius.where(first >= 0, -radius) * _polynomial(_COSINE, square)
    return across, radius * angle * _polynomial(_SINE, square)


def _polynomial(coefficients: tuple[float, ...], x: Tensor) -> Tensor:
    total = coefficients[0] * x + coefficients[1]
    for coefficient in coefficients[2:]:
        total = total * x + coefficient
    return total


class CounterNoise(Noise):
    """The draws of some patients. Each draw of a stage takes the next slots that are free.

    Args:
        seed: from `as_word`.
        patients: `[n]` their numbers, as int32.
        stage: the first that is drawn for.
        expected: how many slots that stage's small draws are likely to take. Later stages expect as
            many as the one before took. Those are made in one go, which keeps a graph small.
    """

    def __init__(self, seed: Tensor, patients: Tensor, stage: int = 0, expected: int = 0) -> None:
        self.device, self._seed, self._patients = patients.device, seed, patients
        self.used = expected
        self._begin(stage)

    def _begin(self, stage: int) -> None:
        self._stage, self._expected, self.used = stage, self.used, 0
        self._made: tuple[Tensor, ...] = ()
        self._wide = _FIRST_WIDE

    def normal(self, *shape: int) -> Tensor:
        return self._draw(
            shape, lambda *pair: _called(to_normals, pair, pair[0].shape, torch.float32)
        )

    def uniform(self, *shape: int) -> Tensor:
        return self._draw(shape, _low_bits).float() * (1 / UNIFORM_STEPS)

    def _whole_uniform(self, count: int) -> Tensor:
        return self._draw((count,), _low_bits).long()

    def _draw(self, shape: tuple[int, ...], convert: Callable[..., Sequence[Tensor]]) -> Tensor:
        """A draw that has no axis of patients is shared out among them."""
        patients, size = len(self._patients), math.prod(shape)
        count = math.ceil(size / patients)
        halves = convert(*self._next_slots(math.ceil(count / 2)))
        rows = halves[0] if count == 1 else torch.cat(list(halves))[:count]
        if patients not in shape:
            return rows.flatten()[:size].reshape(shape)
        axis = shape.index(patients)
        return rows.view(*shape[:axis], *shape[axis + 1 :], patients).movedim(-1, axis)

    def _next_slots(self, count: int) -> Sequence[Tensor]:
        if count >= _WIDE:
            start, self._wide = self._wide, self._wide + count
            return self._words(start, self._wide)
        start, self.used = self.used, self.used + count
        if self.used > self._expected:
            return self._words(start, self.used)
        self._made = self._made or tuple(self._words(0, self._expected))
        return [half[start : self.used] for half in self._made]

    def _words(self, start: int, stop: int) -> Sequence[Tensor]:
        key = (self._seed, self._seed.new_full((1,), self._stage))
        arguments = (self._patients, key, start, stop)
        return _called(words, arguments, (stop - start, len(self._patients)), torch.int32)


def _low_bits(first: Tensor, second: Tensor) -> tuple[Tensor, Tensor]:
    return first & (UNIFORM_STEPS - 1), second & (UNIFORM_STEPS - 1)


def _called(
    function: Callable[..., Sequence[Tensor]], arguments: Any, shape: Any, kind: torch.dtype
) -> Sequence[Tensor]:
    """A recording needs only the results' form, and is far quicker without their operations."""
    if not is_recording():
        return function(*arguments)
    return as_one_operation(function, arguments, [(shape, kind)] * 2)


def as_word(seed: int, device: torch.device) -> Tensor:
    """`[1]` a 32-bit seed as an int32. It is a tensor, so that all seeds share a graph."""
    return torch.full((1,), seed - 2**32 * (seed >= 2**31), dtype=torch.int32, device=device)
