"""Running episodes: the mutable state behind the vector and SB3 environments."""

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
from stagewise.envs.simulator import Simulator, State, nothing_allowed

SimulatorLike = Simulator | Scenario | Dynamics | dict[str, Any] | str
Flags = NDArray[np.bool_]


def make_simulator(
    problem: SimulatorLike, instance_seed: int, changes: dict[str, Any]
) -> Simulator:
    """The simulator that an environment's arguments describe."""
    if isinstance(problem, Simulator | Dynamics):
        if changes:
            raise StagewiseError(f"A ready-made problem cannot change its {', '.join(changes)}.")
        return problem if isinstance(problem, Simulator) else Simulator(problem, instance_seed)
    if isinstance(problem, dict):
        problem = Scenario().replace(**problem)
    if isinstance(problem, Scenario):
        return Simulator(problem.replace(**changes), instance_seed)
    return Simulator(Scenario.preset(problem, **changes), instance_seed)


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
        self._truth = torch.zeros(0)  # packed covariates; the first patients give it its form
        self._last = torch.full((count,), -1, device=device)
        self._total = torch.zeros(count, device=device)
        self._allowed: Tensor | None = None  # stays None for a problem without masks

    def observe(self) -> Tensor:
        """Everyone's flat observation, as a new tensor."""
        return self._flat.clone()

    def action_masks(self) -> Tensor:
        """`[count, arms]` everyone's allowed treatments, as a new tensor."""
        if self._allowed is None:
            return torch.ones(self.count, self.simulator.arms, dtype=torch.bool, device=self.device)
        return self._allowed.clone()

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
            state = self.simulator.reset(int(who.sum()), self._started())
            self.stage[who], self.ended[who] = 0, False
            self._store(who, rows, state, None)
            self._total[rows] = 0

    def advance(self, actions: Any) -> Tensor:
        """Treat everyone whose episode is running, and return the rewards; the others get 0."""
        noise, actions = self._started(), checked_actions(actions, self.count, self.simulator.arms)
        actions = actions.to(self.device)
        rewards = torch.zeros_like(self._total)
        for stage, who in self._groups(merged=self.simulator.dynamics._stationary):
            rows = self._rows(who)
            truth = self._state(stage, rows)
            before = self._flat if isinstance(rows, slice) else self._flat.index_select(0, rows)
            seen = replace(truth, covariates=before[:, : self.simulator.covariates])
            step = self.simulator.step(State(truth, seen), actions[rows], noise)
            self._total[rows] += step.reward
            last = stage + 1 == self.simulator.horizon
            self.stage[who] += 1
            self.ended[who] = last if step.left is None else step.left.cpu().numpy()
            self._store(who, rows, step.state, before)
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

    def _groups(self, merged: bool = False) -> list[tuple[int, Flags]]:
        """Who is at each stage. If `merged`, all stages before the last count as the first."""
        running, last = ~self.ended, self.simulator.horizon - 1
        at = last * (self.stage == last) if merged else self.stage
        stages = np.flatnonzero(np.bincount(at[running]))
        return [(int(stage), running & (at == stage)) for stage in stages]

    def _rows(self, who: Flags) -> slice | Tensor:
        return slice(None) if who.all() else torch.from_numpy(np.flatnonzero(who)).to(self.device)

    def _state(self, stage: int, rows: slice | Tensor) -> Observation:
        sizes = (self.simulator.horizon, self.simulator.arms)
        allowed = None if self._allowed is None else self._allowed[rows]
        truth = self.simulator.dynamics._unpack(self._truth[rows])
        return Observation(stage, truth, self._last[rows], *sizes, allowed)

    def _store(self, who: Flags, rows: slice | Tensor, state: State, before: Tensor | None) -> None:
        stages = None
        if self.simulator.dynamics._stationary:
            stages = torch.from_numpy(self.stage[who]).to(self.device)
        flat = flatten(state.observation, self.kind, before, stages)
        if isinstance(rows, slice):
            self._flat = flat
        else:
            self._flat.index_copy_(0, rows, flat)
        packed = self.simulator.dynamics._pack(state.truth.covariates)
        if not len(self._truth):  # stored column by column, as noise is
            self._truth = packed.new_zeros(*packed.shape[1:], self.count).movedim(-1, 0)
        self._truth[rows] = packed
        self._last[rows] = state.truth.last_action
        if (allowed := state.truth.allowed) is not None:
            self._allowed = self.action_masks() if self._allowed is None else self._allowed
            stuck = ~allowed.any(dim=1, keepdim=True)
            if (
                stuck.is_cpu
                and (at := self.stage[who][stuck[:, 0].numpy() & ~self.ended[who]]).size
            ):
                raise nothing_allowed(int(at[0]))
            self._allowed[rows] = allowed | stuck  # masked samplers need one, even after the end
        elif self._allowed is not None:
            self._allowed[rows] = True


def checked_actions(actions: Any, count: int, arms: int) -> Tensor:
    """`count` treatment indices as a tensor."""
    if not isinstance(actions, Tensor):
        actions = np.array(actions)
        if actions.dtype.kind not in "biuf":
            raise StagewiseError(f"Actions must be treatment indices, not {actions!r}.")
        actions = torch.from_numpy(actions)
    if actions.shape != (count,):
        raise StagewiseError(f"Expected {count} actions, not shape {list(actions.shape)}.")
    indices = actions.long().clamp(0, arms - 1)
    # Checking actions that are already on a GPU would make it wait, so those are only clamped.
    if actions.device.type == "cpu" and (indices != actions).any():
        raise StagewiseError(
            f"Actions are treatment indices 0 to {arms - 1}, "
            f"not {actions[indices != actions][0].item()}."
        )
    return indices
