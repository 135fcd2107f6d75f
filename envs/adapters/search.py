"""What tree search needs of an environment: its state to get and set, and new noise."""

import copy
from typing import Any, NamedTuple

import numpy as np

from stagewise.core.errors import StagewiseError
from stagewise.core.utilities.options import Index, check
from stagewise.envs.adapters.episodes import Episodes
from stagewise.envs.records import Visit
from stagewise.envs.simulator import Simulator


class EnvironmentState(NamedTuple):
    """A snapshot of running episodes. Only `set_state` reads it."""

    problem: dict[str, Any]
    episodes: dict[str, Any]
    visits: list[Visit]


class Searchable:
    """An environment whose patients are its `_episodes`."""

    simulator: Simulator
    observation_space: Any
    np_random_seed: Any
    _episodes: Episodes
    _visits: list[Visit]  # of the episode so far, if it is rendered
    _np_random: Any
    _np_random_seed: Any

    def get_state(self) -> EnvironmentState:
        """A snapshot for `set_state`: the patients, with what is hidden, and the noise to come."""
        return EnvironmentState(self._problem(), self._episodes.snapshot(), copy.copy(self._visits))

    def set_state(self, state: EnvironmentState, seed: int | None = None) -> None:
        """Go back to a snapshot of this environment, or of one like it. It can be used again.

        The same actions then have the same results. With a `seed` they meet new noise, which a
        planner needs, or it would see the real patient's future. Wrappers keep their own state.

        Args:
            state: what `get_state` returned.
            seed: gives the patients new noise from here on.
        """
        if not isinstance(state, EnvironmentState) or state.problem != self._problem():
            raise StagewiseError("set_state takes what get_state gave, in a like environment.")
        self._episodes.restore(state.episodes)
        self._visits = copy.copy(state.visits)
        if seed is not None:
            self._episodes.reseed(check("seed", seed, Index))

    @property
    def np_random(self) -> np.random.Generator:
        """Gymnasium's generator. Setting it gives the running episodes new noise."""
        return super().np_random  # type: ignore[misc]

    @np_random.setter
    def np_random(self, generator: np.random.Generator) -> None:
        self._np_random, self._np_random_seed = generator, -1
        self._episodes.reseed(int(generator.integers(2**32)))

    def _seed(self, seed: int | None) -> None:
        """Without a seed, the stream goes on. The first one follows from `np_random_seed`."""
        if seed is not None or self._episodes.noise is None:
            self._episodes.seed(self.np_random_seed if seed is None else seed)

    def _problem(self) -> dict[str, Any]:
        return {"shape": self.observation_space.shape} | self.simulator.describe()
