"""Running episodes: the mutable state behind the single, vector and SB3 environments."""

from dataclasses import replace
from typing import Any

import numpy as np
import torch
from gymnasium import spaces
from numpy.typing import NDArray
from torch import Tensor

from stagewise.core.devices import require_memory
from stagewise.core.errors import StagewiseError
from stagewise.core.observation import Observation, ObservationKind, flatten, vector_size
from stagewise.core.options import Count, Feedback, check
from stagewise.core.seeding import Noise
from stagewise.envs.dynamics import Dynamics
from stagewise.envs.rollout import patient_noise
from stagewise.envs.scenario import Scenario
from stagewise.envs.simulator import Simulator, State

Problem = Simulator | Scenario | Dynamics | dict[str, Any] | str
Flags = NDArray[np.bool_]


def make_simulator(problem: Problem, instance_seed: int, changes: dict[str, Any]) -> Simulator:
    """The simulator that an environment's arguments describe."""
    if isinstance(problem, Simulator | Dynamics):
        if changes:
            raise StagewiseError(f"A ready-made problem cannot change its {', '.join(changes)}.")
        return problem if isinstance(problem, Simulator) else Simulator(problem, instance_seed)
    if isinstance(problem, dict):
        problem = Scenario().replace(**problem)
    scenario = problem if isinstance(problem, Scenario) else Scenario.preset(problem)
    return Simulator(scenario.replace(**changes), instance_seed)


def observation_space(
    kind: ObservationKind, covariates: int, horizon: int, arms: int
) -> spaces.Box:
    """The space of flat observations."""
    return spaces.Box(-np.inf, np.inf, (vector_size(kind, covariates, horizon, arms),), np.float32)


class Episodes:
    """A batch of patients, each at their own stage. Those at the same stage step together."""

    def __init__(
        self,
        simulator: Simulator,
        count: int,
        feedback: Feedback,
        observation: ObservationKind,
        device: torch.device,
    ) -> None:
        self.count: int = check("num_envs", count, Count)
        self.feedback: Feedback = check("feedback", feedback, Feedback)
        self.kind: ObservationKind = check("observation", observation, ObservationKind)
        self.simulator, self.device = simulator.to(device), device
        sizes = (simulator.covariates, simulator.horizon, simulator.arms)
        require_memory(40 * count * vector_size(self.kind, *sizes), f"{count:,} environments")
        self.observation_space = observation_space(self.kind, *sizes)
        self.action_space: Any = spaces.Discrete(simulator.arms)
        self.stage = np.zeros(count, dtype=np.int64)  # kept on the host, so reading it is free
        self.ended: Flags = np.ones(count, dtype=np.bool_)
        self._noise: Noise | None = None
        self._flat = torch.zeros(count, vector_size(self.kind, *sizes), device=device)
        self._truth = torch.zeros(simulator.dynamics.covariates, count, device=device).T
        self._last = torch.full((count,), -1, device=device)
        self._total = torch.zeros(count, device=device)

    def observe(self) -> Tensor:
        """Everyone's flat observation, as a new tensor."""
        return self._flat.clone()

    def reset(self, seed: int | None, entropy: np.random.Generator) -> None:
        """Start everyone afresh. Without a seed, the stream of patients goes on."""
        if seed is None and self._noise is None:
            seed = int(entropy.integers(2**32))
        if seed is not None:
            self._noise = patient_noise(seed, 0, self.device)
        self.restart(np.ones(self.count, dtype=np.bool_))

    def restart(self, who: Flags) -> None:
        """Replace some patients by new ones."""
        if who.any():
            rows = self._rows(who)
            self._store(rows, self.simulator.reset(int(who.sum()), self._started()), None)
            self._total[rows] = 0
            self.stage[who], self.ended[who] = 0, False

    def advance(self, actions: Any) -> Tensor:
        """Treat everyone whose episode is running, and return the rewards; the others get 0."""
        noise, actions = self._started(), self._checked(actions)
        rewards = torch.zeros_like(self._total)
        for stage, who in self._groups():
            rows = self._rows(who)
            truth = self._state(stage, rows)
            seen = replace(truth, covariates=self._flat[rows, : self.simulator.covariates])
            step = self.simulator.step(State(truth, seen), actions[rows], noise)
            self._store(rows, step.state, self._flat[rows])
            self._total[rows] += step.reward
            last = stage + 1 == self.simulator.horizon
            self.stage[who] += 1
            self.ended[who] = last if step.left is None else step.left.cpu().numpy()
            if self.feedback == "stage":
                rewards[rows] = step.reward
            else:
                rewards[rows] = self._total[rows] * (last if step.left is None else step.left)
        return rewards

    def oracle_actions(self) -> Tensor:
        """What the oracle would do now; 0 where the episode has ended."""
        self._started()
        actions = torch.zeros_like(self._last)
        for stage, who in self._groups():
            rows = self._rows(who)
            actions[rows] = self.simulator.dynamics.rule(self._state(stage, rows)).long()
        return actions

    def _started(self) -> Noise:
        if self._noise is None:
            raise StagewiseError("No episode has started: call reset first.")
        return self._noise

    def _checked(self, actions: Any) -> Tensor:
        if not isinstance(actions, Tensor):
            actions = np.array(actions)
            if actions.dtype.kind not in "biuf":
                raise StagewiseError(f"Actions must be treatment indices, not {actions!r}.")
            actions = torch.from_numpy(actions)
        if actions.shape != (self.count,):
            raise StagewiseError(f"Expected {self.count} actions, not shape {list(actions.shape)}.")
        indices = actions.long().clamp(0, self.simulator.arms - 1)
        # Checking actions that are already on a GPU would make it wait, so those are only clamped.
        if actions.device.type == "cpu" and (indices != actions).any():
            raise StagewiseError(
                f"Actions are treatment indices 0 to {self.simulator.arms - 1}, "
                f"not {actions[indices != actions][0].item()}."
            )
        return indices.to(self.device)

    def _groups(self) -> list[tuple[int, Flags]]:
        running = ~self.ended
        stages = np.flatnonzero(np.bincount(self.stage[running]))
        return [(int(stage), running & (self.stage == stage)) for stage in stages]

    def _rows(self, who: Flags) -> slice | Tensor:
        return slice(None) if who.all() else torch.from_numpy(np.flatnonzero(who)).to(self.device)

    def _state(self, stage: int, rows: slice | Tensor) -> Observation:
        horizon, arms = self.simulator.horizon, self.simulator.arms
        return Observation(stage, self._truth[rows], self._last[rows], horizon, arms)

    def _store(self, rows: slice | Tensor, state: State, before: Tensor | None) -> None:
        self._flat[rows] = flatten(state.observation, self.kind, before)
        self._truth[rows] = state.truth.covariates
        self._last[rows] = state.truth.last_action
