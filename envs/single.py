"""The Gymnasium environment."""

from typing import Any

import gymnasium as gym
import numpy as np
from numpy.typing import NDArray

from stagewise.core.devices import CPU
from stagewise.core.errors import StagewiseError, unknown
from stagewise.core.observation import ObservationKind
from stagewise.core.options import Feedback
from stagewise.envs.episodes import Episodes, Problem, make_simulator
from stagewise.envs.render import Visit, describe, draw

Vector = NDArray[np.float32]


class DTREnv(gym.Env[Vector, Any]):
    """One patient's course of treatment: `stagewise/DTR-v0`.

    Observation: float32 `[covariates, stage one-hot, last treatment one-hot]`. With
    `observation="history"` the earlier covariates and treatments follow, padded with zeros.

    Action: the treatment's index, `Discrete(arms)`.

    Reward: each stage's own with `feedback="stage"`; with `"total"`, 0 until the last step, which
    pays their sum.

    Episode end: `terminated` after the last stage or on dropout; never `truncated`.

    `scenario` is a preset's name, a `Scenario`, a `Simulator` or your own `Dynamics`, and further
    keywords change scenario fields. `instance_seed` fixes the problem, and `reset(seed=)` only the
    patients.
    """

    metadata = {"render_modes": ["ansi", "rgb_array"], "render_fps": 2}  # noqa: RUF012

    def __init__(
        self,
        scenario: Problem = "paper-tables",
        instance_seed: int = 0,
        feedback: Feedback = "stage",
        observation: ObservationKind = "current",
        render_mode: str | None = None,
        **changes: Any,
    ) -> None:
        if render_mode not in (None, *self.metadata["render_modes"]):
            raise unknown("render mode", render_mode, self.metadata["render_modes"])
        self.render_mode = render_mode
        self.simulator = make_simulator(scenario, instance_seed, changes)
        self._episodes = Episodes(self.simulator, 1, feedback, observation, CPU)
        self.observation_space = self._episodes.observation_space
        self.action_space = self._episodes.action_space
        self._visits: list[Visit] = []

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Vector, dict[str, Any]]:
        super().reset(seed=seed)
        self._episodes.reset(seed, self.np_random)
        self._visits = []
        return self._observe(), {}

    def step(self, action: Any) -> tuple[Vector, float, bool, bool, dict[str, Any]]:
        self._check_running()
        before = (self._covariates(), self.oracle_action()) if self.render_mode else None
        reward = self._episodes.advance(np.reshape(action, -1)).item()
        if before:
            self._visits.append(Visit(*before, int(np.reshape(action, -1)[0]), reward))
        return self._observe(), reward, bool(self._episodes.ended[0]), False, {}

    def oracle_action(self) -> int:
        """The oracle's treatment for the current patient. It is never in an observation or info."""
        self._check_running()
        return int(self._episodes.oracle_actions()[0])

    def render(self) -> Any:
        """The episode so far: a text table (`ansi`) or a picture (`rgb_array`)."""
        if self.render_mode == "rgb_array":
            return draw(
                self._visits, self._covariates(), self.simulator.horizon, self.simulator.arms
            )
        return describe(self._visits) if self.render_mode else None

    def _check_running(self) -> None:
        if self._episodes.ended[0]:
            raise StagewiseError("The episode has ended or has not started: call reset first.")

    def _observe(self) -> Vector:
        return self._episodes.observe()[0].numpy()

    def _covariates(self) -> Vector:
        return self._observe()[: self.simulator.covariates]
