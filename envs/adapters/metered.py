"""The environment that a study hands to an online agent."""

import functools
from collections.abc import Callable
from typing import Any, NoReturn, Self

import numpy as np

from stagewise.core.errors import StagewiseError
from stagewise.core.seeding import derive_seed
from stagewise.core.utilities.options import Feedback
from stagewise.envs.adapters.episodes import Episodes
from stagewise.envs.adapters.vector import DTRVectorEnv
from stagewise.envs.simulator import Simulator


class Meter:
    """Counts the treatments given. Copies of an environment share it."""

    def __init__(self, budget: int | None) -> None:
        self.budget, self.steps = budget, 0

    def count(self, episodes: Episodes, step: Callable[[], None]) -> None:
        """Take a `step` of these episodes, unless that would pass the budget."""
        steps = int(np.count_nonzero(episodes.running()))
        if self.budget is not None and self.steps + steps > self.budget:
            raise StagewiseError(
                f"The agent has used {self.steps:,} of its budget of {self.budget:,} steps, and "
                f"asked for {steps:,} more. See env.steps and env.budget."
            )
        step()
        self.steps += steps

    def __deepcopy__(self, memo: Any) -> Self:
        return self

    def __reduce__(self) -> NoReturn:
        raise StagewiseError("A study's environment cannot be pickled: its steps are counted here.")


def _withheld(*_: Any, **__: Any) -> NoReturn:
    raise StagewiseError("In a study, an agent is given neither the oracle nor the true state.")


class _MeteredEpisodes(Episodes):
    meter: Meter
    oracle_actions = state = _withheld

    def advance(self, actions: Any, restarts: bool = False) -> None:
        self.meter.count(self, functools.partial(super().advance, actions, restarts))


class MeteredVectorEnv(DTRVectorEnv):
    """A vector environment with no `simulator`, oracle or state to get, whose steps are counted.

    Its patients and its spaces' samples follow from `seed`, unless the agent gives seeds itself.
    """

    get_state = set_state = _withheld

    def __init__(
        self,
        num_envs: int,
        simulator: Simulator,
        seed: int,
        meter: Meter,
        feedback: Feedback = "stage",
    ) -> None:
        super().__init__(num_envs, simulator, feedback=feedback)
        del self.simulator
        self._episodes = episodes = _MeteredEpisodes(simulator, num_envs, feedback)
        episodes.meter, self._meter = meter, meter
        self._np_random = np.random.default_rng(derive_seed(seed, "online"))
        spaces = (self.action_space, self.single_action_space, episodes.action_space)
        for number, space in enumerate(spaces):
            space.seed(derive_seed(seed, "actions", number))

    def _seed(self, seed: int | None) -> None:
        is_first = seed is None and self._episodes.noise is None
        super()._seed(int(self.np_random.integers(2**32)) if is_first else seed)

    @property
    def steps(self) -> int:
        """The treatments given so far. A step that only starts a new patient does not count."""
        return self._meter.steps

    @property
    def budget(self) -> int | None:
        """The most steps that the study allows; None if it sets no limit."""
        return self._meter.budget

    def log(self, patients: int, behavior: Any, seed: int) -> Any:
        """What `collect` gives for this environment."""
        raise StagewiseError("In a study, only an agent that has both fit and learn may collect.")

    def to_sb3(self, rescale: bool = False) -> Any:
        found = super().to_sb3(rescale)
        del found.simulator
        return found
