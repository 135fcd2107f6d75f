"""What tree search needs of an environment: its state to get and set, and new noise."""

import copy
from typing import Any, ClassVar, NamedTuple

import numpy as np

from stagewise.core.devices import CPU
from stagewise.core.errors import StagewiseError
from stagewise.core.utilities.nested import map_tensors
from stagewise.core.utilities.options import Index, check
from stagewise.envs.rollout import patient_noise
from stagewise.envs.simulator import Simulator


class EnvironmentState(NamedTuple):
    """A snapshot of running episodes. Only `set_state` reads it."""

    problem: dict[str, Any]
    attributes: dict[str, Any]


class Searchable:
    """An environment whose episodes live in the `_CHANGING` attributes of its `_holder`."""

    simulator: Simulator
    observation_space: Any
    _np_random: Any
    _np_random_seed: Any
    _CHANGING: ClassVar[tuple[str, ...]]

    @property
    def _holder(self) -> Any:
        return self

    def get_state(self) -> EnvironmentState:
        """A snapshot for `set_state`: the patients, with what is hidden, and the noise to come."""
        own = {name: getattr(self._holder, name) for name in self._CHANGING}
        return EnvironmentState(self._problem(), _copied(own))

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
        vars(self._holder).update(_copied(state.attributes))
        if seed is not None:
            self._reseed(check("seed", seed, Index))

    @property
    def np_random(self) -> np.random.Generator:
        """Gymnasium's generator. Setting it gives the running episodes new noise."""
        return super().np_random  # type: ignore[misc]

    @np_random.setter
    def np_random(self, generator: np.random.Generator) -> None:
        self._np_random, self._np_random_seed = generator, -1
        self._reseed(int(generator.integers(2**32)))

    def _reseed(self, seed: int) -> None:
        self._holder._noise = patient_noise(seed, 0, CPU)

    def _problem(self) -> dict[str, Any]:
        own = {"kind": self._CHANGING, "shape": self.observation_space.shape}
        return own | self.simulator.describe()


def _copied(attributes: dict[str, Any]) -> dict[str, Any]:
    """Tensors that were made in inference mode, or have gradients, cannot be deep-copied."""
    detached = map_tensors(lambda tensor: tensor.detach().clone(), attributes, once=False)
    return copy.deepcopy(detached)
