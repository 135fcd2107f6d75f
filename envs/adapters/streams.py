"""Which patients of a vector environment draw from which random stream."""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from stagewise.core.seeding import Noise

Flags = NDArray[np.bool_]
_COMMON = -1


class Streams:
    """The streams of those who were seeded apart from the batch. All others share its own."""

    def __init__(self, count: int) -> None:
        self._of = np.full(count, _COMMON)
        self._own: dict[int, Noise] = {}

    def assign(self, who: Flags, noise: Noise) -> None:
        """From now on these patients, and those who follow them, draw from `noise`."""
        self._of[who] = number = max(self._own, default=_COMMON) + 1
        self._own[number] = noise
        self._own = {key: self._own[key] for key in set(self._of.tolist()) - {_COMMON}}

    def __bool__(self) -> bool:
        return bool(self._own)

    def split(self, who: Flags, common: Noise) -> Iterator[tuple[Flags, Noise]]:
        """These patients, stream by stream."""
        for number in np.unique(self._of[who]).tolist():
            yield who & (self._of == number), self._own.get(number, common)
