"""The real patients beneath a stepped environment's wrappers, whom only references may see."""

from collections.abc import Iterator
from typing import Any, Protocol

import numpy as np
import torch
from torch import Tensor

from stagewise.core.devices import CPU
from stagewise.core.observation import Observation
from stagewise.core.outside_models.layers import stacks_of
from stagewise.core.utilities.nested import map_tensors
from stagewise.envs.adapters.episodes import Episodes
from stagewise.envs.adapters.single import DTREnv
from stagewise.envs.adapters.streams import Flags


class Patients(Protocol):
    """Actions are in the problem's own terms, with a row for each lane."""

    def truths(self, running: Flags) -> Iterator[tuple[slice, Observation]]:
        """Some lanes at a time, and their true state."""

    def best(self) -> Tensor:
        """What the oracle would do now."""

    def given(self) -> Tensor:
        """What each patient got in the latest step."""


def patients_of(env: Any) -> Patients | None:
    """None if they are in other processes."""
    inner = [stack[-1] for stack in stacks_of(env)]
    if all(isinstance(one, DTREnv) for one in inner):
        return _Each(inner)
    episodes = getattr(inner[0], "_episodes", None)
    return _Batch(episodes) if isinstance(episodes, Episodes) else None


class _Each:
    def __init__(self, envs: list[DTREnv]) -> None:
        self._envs = envs
        self._nothing = envs[0].simulator._actions.none(1, CPU).clamp(min=0)[0].numpy()

    def truths(self, running: Flags) -> Iterator[tuple[slice, Observation]]:
        for lane, env in enumerate(self._envs):
            if running[lane] and env._state is not None:
                yield slice(lane, lane + 1), env._state.truth

    def best(self) -> Tensor:
        return self._rows([env._state and env.oracle_action() for env in self._envs])

    def given(self) -> Tensor:
        return self._rows([env._given for env in self._envs])

    def _rows(self, actions: list[Any]) -> Tensor:
        return torch.from_numpy(np.array([self._nothing if a is None else a for a in actions]))


class _Batch:
    def __init__(self, episodes: Episodes) -> None:
        self._episodes = episodes

    def truths(self, running: Flags) -> Iterator[tuple[slice, Observation]]:
        episodes = self._episodes
        stage = min(int(episodes.stage[running][0]), episodes.simulator.horizon - 1)
        truth = episodes._state(stage, slice(None), episodes.observe()).truth
        yield slice(None), map_tensors(Tensor.cpu, truth)

    def best(self) -> Tensor:
        return self._episodes.oracle_actions().cpu()

    def given(self) -> Tensor:
        return self._episodes.given.cpu()
