"""The Gymnasium environment."""

import gc
from collections.abc import Callable
from typing import Any

import gymnasium as gym
import numpy as np
from numpy.typing import NDArray

from stagewise.core.errors import StagewiseError, unknown
from stagewise.core.observation import ObservationKind
from stagewise.core.outside_models.layers import stacks_of
from stagewise.core.utilities.nested import map_tensors
from stagewise.core.utilities.options import Feedback
from stagewise.envs.adapters.arguments import SimulatorLike, make_simulator
from stagewise.envs.adapters.episodes import Episodes
from stagewise.envs.adapters.render import describe, draw
from stagewise.envs.adapters.search import Searchable
from stagewise.envs.records import Visit

Vector = NDArray[np.float32]
_WHOLE = (int, np.integer)
_ARRAYS = {"action_mask", "forbidden"}  # Gymnasium's wrappers would not take a `numpy.bool_`


class DTREnv(Searchable, gym.Env[Vector, Any]):
    """One patient's course of treatment: `stagewise/DTR-v0`.

    Observation: float32 `[covariates, stage one-hot, last treatment one-hot]`. With
    `observation="history"` the earlier covariates and treatments follow, padded with zeros.

    Action: the treatment's index, `Discrete(arms)`. `info["action_mask"]` and `action_masks()` say
    which are allowed. A forbidden one is replaced by an allowed one at random, which the next
    observation shows; in a problem with masks, `info["forbidden"]` says when that happened.
    In a dosing problem the action is a `Box` of doses, which the observation then holds in place of
    the one-hot. One out of range is clipped, and `info["forbidden"]` says so.

    Reward: each stage's own with `feedback="stage"`; with `"total"`, 0 until the last step, which
    pays their sum.

    Episode end: `terminated` after the last stage, or when the problem ends it; never `truncated`.
    Censoring affects logs only.

    Info: also this step's value of each of the problem's measures, such as `info["death"]`. Under
    a limit, `info["cost"]` is that of the limit's measure.

    For tree search, see `get_state` and `set_state`.

    Args:
        scenario: a preset's name, a `Scenario`, a `Simulator`, or your own `Dynamics` or its
            `package.module:Class`.
        instance_seed: fixes the problem instance. The seed of `reset` fixes only the patients.
        feedback: `stage` pays each stage's reward. `total` pays 0 until the last step, and then
            their sum.
        observation: `current`, or `history` to append every earlier stage.
        render_mode: `ansi` for a table of the episode, or `rgb_array` for a picture.
        compile: whether a stage runs as a compiled kernel. By default it does in the built-in
            problems, and not in your own `Dynamics`.
        changes: settings of the scenario, such as `horizon=5`.
    """

    metadata = {"render_modes": ["ansi", "rgb_array"], "render_fps": 2}

    def __init__(
        self,
        scenario: SimulatorLike = "paper-tables",
        instance_seed: int = 0,
        feedback: Feedback = "stage",
        observation: ObservationKind = "current",
        render_mode: str | None = None,
        *,
        compile: bool | None = None,
        **changes: Any,
    ) -> None:
        if render_mode not in (None, *self.metadata["render_modes"]):
            raise unknown("render mode", render_mode, self.metadata["render_modes"])
        self.render_mode = render_mode
        self.simulator = make_simulator(scenario, instance_seed, changes)
        self.limit, self.observation_kind = self.simulator.limit, observation
        self._episodes = Episodes(self.simulator, 1, feedback, observation, compile=compile)
        self._feedback, self._visits = feedback, []
        self.observation_space: Any = self._episodes.observation_space
        self.action_space = self._episodes.action_space
        self._horizon, self._arms = self.simulator.horizon, self.simulator.arms

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Vector, dict[str, Any]]:
        """Start a new patient, and return their first observation and an info.

        Args:
            seed: fixes this and the following patients.
            options: unused.
        """
        super().reset(seed=seed)
        self._seed(seed)
        self._episodes.reset()
        self._visits = []
        return self._episodes.views["flat"][0].copy(), self._info()

    def step(self, action: Any) -> tuple[Vector, float, bool, bool, dict[str, Any]]:
        """Treat the patient. Returns the observation, reward, terminated, truncated and info.

        Args:
            action: a treatment's index, or the doses.
        """
        episodes, stage = self._episodes, self._running_stage()
        views = episodes.views
        if isinstance(action, _WHOLE) and 0 <= action < self._arms:
            views["action"][0] = action
        else:
            episodes.take(np.asarray(action).reshape(-1 if self._arms else (1, -1)))
        before = self._before_stage(stage) if self.render_mode else None
        episodes.advance_alone(stage)
        reward, terminated = views["reward"].item(0), views["terminated"].item(0)
        if before:
            hidden = map_tensors(lambda part: part.clone(), episodes.update.arrays["truth"][1])
            ended_early = terminated and stage + 1 < self._horizon
            self._visits.append(
                Visit(*before, views["given"][0].copy(), reward, hidden, ended_early)
            )
        return views["flat"][0].copy(), reward, terminated, False, self._info()

    def action_masks(self) -> NDArray[np.bool_]:
        """Which treatments are allowed now, as sb3-contrib's MaskablePPO asks for it."""
        return self._episodes.action_masks()[0]

    def oracle_action(self) -> Any:
        """The oracle's action for the current patient. It is never in an observation or info."""
        self._running_stage()
        best = self._episodes.oracle_actions()
        return int(best) if self._arms else best.numpy()[0]

    def _with_wrappers(self, function: Callable[[list[Any]], Any]) -> Any:
        """For a vector, which reaches an environment in another process only by its methods."""
        wrappers = [thing for thing in gc.get_objects() if issubclass(type(thing), gym.Wrapper)]
        return function([wrapper for wrapper in wrappers if stacks_of(wrapper)[0][-1] is self])

    def render(self) -> Any:
        """The episode so far: a text table (`ansi`) or a picture (`rgb_array`)."""
        simulator, is_over = self._episodes.simulator, not self._episodes.running()[0]
        if self.render_mode == "rgb_array":
            return draw(self._visits, self._covariates(), simulator, is_over)
        return describe(self._visits, simulator) if self.render_mode else None

    def _running_stage(self) -> int:
        views = self._episodes.views
        if views["cohort"].item(0) == self._horizon:
            raise StagewiseError("The episode has ended or has not started: call reset first.")
        return views["stage"].item(0)

    def _covariates(self) -> Vector:
        return self._episodes.views["flat"][0, : self.simulator.covariates].copy()

    def _before_stage(self, stage: int) -> tuple[Vector, NDArray[np.bool_], Any]:
        """The covariates, the mask and the rule's action, for a `Visit`."""
        best = self._episodes.simulator.stepper.best(self._episodes.state(stage).truth)[0].tolist()
        return self._covariates(), self._episodes.views["action_mask"][0] != 0, best

    def _info(self) -> dict[str, Any]:
        return {
            key: values[0, ...].copy() if key in _ARRAYS else values[0]
            for key, values in self._episodes.infos.items()
        }
