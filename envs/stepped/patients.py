"""The real patients beneath a stepped environment's wrappers, whom only references may see."""

from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from stagewise.core.observation import Observation
from stagewise.core.outside_models.layers import stacks_of
from stagewise.core.utilities.nested import map_tensors
from stagewise.envs.adapters.episodes import Episodes, Flags


class Patients:
    """Those of one batch, or of single environments. Actions are in the problem's own terms."""

    def __init__(self, batches: list[Episodes]) -> None:
        self._batches = batches

    def truths(self, running: Flags) -> Iterator[tuple[slice, Observation]]:
        """The lanes of each batch in which some are running, and their true state."""
        for first, batch in enumerate(self._batches):
            lanes = slice(first, first + batch.count)
            if (stages := batch.on_host("stage")[running[lanes]]).size:
                state = batch.state(min(int(stages[0]), batch.simulator.horizon - 1))
                yield lanes, map_tensors(Tensor.cpu, state.truth)

    def best(self) -> Tensor:
        """What the oracle would do now, in each lane."""
        return torch.cat([batch.oracle_actions().cpu() for batch in self._batches])

    def given(self) -> Tensor:
        """What each lane's patient got in the latest step."""
        return torch.cat([batch.update.arrays["given"].cpu() for batch in self._batches])


def patients_of(env: Any) -> Patients | None:
    """None if they are in other processes."""
    batches = [getattr(stack[-1], "_episodes", None) for stack in stacks_of(env)]
    known = [batch for batch in batches if isinstance(batch, Episodes)]
    return Patients(known) if len(known) == len(batches) else None
