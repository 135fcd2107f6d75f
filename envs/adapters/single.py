"""The Gymnasium environment."""

from typing import Any

import gymnasium as gym
import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from stagewise.core.devices import CPU
from stagewise.core.errors import StagewiseError, unknown
from stagewise.core.observation import ObservationKind
from stagewise.core.seeding import Noise
from stagewise.core.utilities.options import Feedback, check
from stagewise.envs.adapters.arguments import SimulatorLike, make_simulator
from stagewise.envs.adapters.episodes import observation_space
from stagewise.envs.adapters.infos import COST, measure_keys
from stagewise.envs.adapters.render import describe, draw
from stagewise.envs.adapters.search import Searchable
from stagewise.envs.limited.oracles import oracle_actions
from stagewise.envs.records import State, Step, Visit
from stagewise.envs.rollout import choice_noise, patient_noise
from stagewise.envs.simulator import nothing_allowed

Vector = NDArray[np.float32]
_WHOLE = (int, np.integer)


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
        changes: settings of the scenario, such as `horizon=5`.
    """

    metadata = {"render_modes": ["ansi", "rgb_array"], "render_fps": 2}  # noqa: RUF012
    _CHANGING = ("_flat", "_mask", "_noise", "_choices", "_state", "_total", "_visits")

    def __init__(
        self,
        scenario: SimulatorLike = "paper-tables",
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
        self.limit = self.simulator.limit
        self._feedback = check("feedback", feedback, Feedback)
        self.observation_kind = check("observation", observation, ObservationKind)
        self._simulator = simulator = self.simulator.to(CPU)
        self._layout = simulator._layout(observation)
        self.observation_space: Any = observation_space(self._layout)
        self.action_space = simulator._actions.space()
        # One patient is too few for batch bookkeeping to pay, so it is kept in plain NumPy.
        self._flat: Vector = np.zeros(self.observation_space.shape, np.float32)
        self._mask = self._all_allowed = np.ones(simulator.arms, np.int8)
        self._actions = list(torch.arange(simulator.arms)[:, None])
        self._with_best = simulator._declared.uses_best or bool(render_mode)
        self._no_measures = dict.fromkeys(measure_keys(simulator), np.float32(0))
        self._noise: Noise | None = None
        self._choices = Noise(0)  # of an oracle that randomises
        self._state: State | None = None  # None unless an episode is running
        self._total = 0.0
        self._given: Any = None  # the latest action, as the patient got it
        self._visits: list[Visit] = []

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Vector, dict[str, Any]]:
        """Start a new patient, and return their first observation and an info.

        Args:
            seed: fixes this and the following patients.
            options: unused.
        """
        super().reset(seed=seed)
        if seed is not None or self._noise is None:
            seed = int(self.np_random.integers(2**32)) if seed is None else seed
            self._noise, self._choices = patient_noise(seed, 0, CPU), choice_noise(seed, CPU)
        self._total, self._visits = 0.0, []
        self._flat[:] = 0
        return self._enter(self._simulator.reset(1, self._noise), ended=False)

    def step(self, action: Any) -> tuple[Vector, float, bool, bool, dict[str, Any]]:
        """Treat the patient. Returns the observation, reward, terminated, truncated and info.

        Args:
            action: a treatment's index, or the doses.
        """
        state, simulator = self._running(), self._simulator
        if simulator.doses:
            picked = simulator.doses.checked(np.reshape(action, (1, -1)), 1)
            step = self._step(state, picked)
            given: Any = step.state.truth.last_action.numpy()[0]
            replaced = (given != picked.numpy()[0]).any()
        else:
            if not (isinstance(action, _WHOLE) and 0 <= action < simulator.arms):
                action = simulator._actions.checked(np.reshape(action, -1), 1).item()
            step = self._step(state, self._actions[action])
            given = int(action if self._mask[action] else step.state.truth.last_action)
            replaced = given != action
        last = step.state.truth.stage == self._simulator.horizon
        ended = last or (step.left is not None and bool(step.left))
        reward = step.reward.item()
        self._total += reward
        if self._feedback == "total":
            reward = self._total if ended else 0.0
        if self.render_mode:
            before = (self._covariates(), self._mask.astype(np.bool_))
            self._visits.append(Visit(*before, step.best[0].tolist(), given, reward, step.outcome))
        self._given = given
        self._leave(state.truth.stage, given)
        observation, info = self._enter(step.state, ended)
        if "forbidden" in info:
            info["forbidden"] = np.bool_(replaced)
        for name, values in step.outcome.measures.items():
            info[name] = np.float32(values.item())
        if simulator.limit:
            info[COST] = info[simulator.limit.measure]
        return observation, reward, ended, False, info

    def action_masks(self) -> NDArray[np.bool_]:
        """Which treatments are allowed now, as sb3-contrib's MaskablePPO asks for it."""
        if self._simulator.doses:
            raise StagewiseError("A dosing problem has no action masks.")
        return self._mask.astype(np.bool_)

    def oracle_action(self) -> Any:
        """The oracle's action for the current patient. It is never in an observation or info."""
        best = oracle_actions(self._simulator, self._running(), self._choices)
        return best.numpy()[0].copy() if self._simulator.doses else int(best)

    def render(self) -> Any:
        """The episode so far: a text table (`ansi`) or a picture (`rgb_array`)."""
        if self.render_mode == "rgb_array":
            return draw(self._visits, self._covariates(), self._simulator, self._state is None)
        return describe(self._visits, self._simulator) if self.render_mode else None

    def _step(self, state: State, action: Tensor) -> Step:
        assert self._noise
        arguments = (state, action, self._noise, self._with_best)
        # Inference mode pays only where there is a rule to compute. It would break other people's
        # dynamics that use gradients or keep tensors.
        if not (self._with_best and self._simulator._trusted):
            return self._simulator._step(*arguments)
        with torch.inference_mode():
            return self._simulator._step(*arguments)

    def _running(self) -> State:
        if self._state is None:
            raise StagewiseError("The episode has ended or has not started: call reset first.")
        return self._state

    def _covariates(self) -> Vector:
        return self._flat[self._layout.covariates].copy()

    def _leave(self, stage: int, given: Any) -> None:
        """Note a finished stage in the flat observation."""
        flat, layout = self._flat, self._layout
        flat[layout.stage.start : layout.treatment.stop] = 0
        if self._simulator.doses:
            flat[layout.treatment] = given
        else:
            flat[layout.treatment.start + given] = 1
        if self.observation_kind == "history":
            parts = (flat[layout.covariates], flat[layout.treatment])
            flat[layout.slot_start(stage) : layout.slot_start(stage + 1)] = np.concatenate(parts)

    def _enter(self, state: State, ended: bool) -> tuple[Vector, dict[str, Any]]:
        seen, layout = state.observation, self._layout
        self._state = None if ended else state
        self._flat[layout.covariates] = seen.covariates.numpy(force=seen.covariates.requires_grad)
        if seen.compact_stage:
            self._flat[layout.stage] = seen.stage / seen.horizon
        elif seen.stage < seen.horizon:
            self._flat[layout.stage.start + seen.stage] = 1
        if seen.doses:
            return self._flat.copy(), {"forbidden": np.False_, **self._no_measures}
        if seen.allowed is None:
            self._mask = self._all_allowed
            return self._flat.copy(), {"action_mask": self._mask.copy(), **self._no_measures}
        self._mask = self._all_allowed if ended else seen.allowed.numpy()[0].astype(np.int8)
        if not self._mask.any():
            raise nothing_allowed(seen.stage)
        info = {"action_mask": self._mask.copy(), "forbidden": np.False_, **self._no_measures}
        return self._flat.copy(), info
