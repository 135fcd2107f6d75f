"""The native batched Gymnasium vector environment."""

from typing import Any, Literal

import gymnasium as gym
import numpy as np
import torch
from gymnasium.vector.utils import batch_space

from stagewise.core.devices import resolve_device
from stagewise.core.errors import StagewiseError, require
from stagewise.core.observation import ObservationKind
from stagewise.core.utilities.docstrings import described_as
from stagewise.core.utilities.options import Feedback, check
from stagewise.envs.adapters.arguments import SimulatorLike, make_simulator
from stagewise.envs.adapters.episodes import Episodes
from stagewise.envs.adapters.search import Searchable
from stagewise.envs.adapters.single import DTREnv

Output = Literal["numpy", "torch"]


@described_as(DTREnv)
class DTRVectorEnv(Searchable, gym.vector.VectorEnv[Any, Any, Any]):
    """`num_envs` patients of one problem instance, stepped as one batch: what `gym.make_vec` gives.

    Spaces, rewards and other arguments are those of `DTREnv`. As in all Gymnasium vector
    environments, the step after a termination ignores its action, pays 0 and starts a new patient:
    it is not a transition. With `output="torch"`, results are tensors on `device`.

    Args:
        num_envs: the number of patients who are stepped together.
        output: whether results are `numpy` arrays or `torch` tensors.
        device: where the patients are simulated.
        render_mode: it must be None, since a batch cannot be rendered.
    """

    _CHANGING = Episodes.CHANGING

    def __init__(
        self,
        num_envs: int = 1,
        scenario: SimulatorLike = "paper-tables",
        instance_seed: int = 0,
        feedback: Feedback = "stage",
        observation: ObservationKind = "current",
        output: Output = "numpy",
        device: str | torch.device = "cpu",
        render_mode: str | None = None,
        **changes: Any,
    ) -> None:
        if render_mode is not None:
            raise StagewiseError("To render, use gym.make, or vectorization_mode='sync'.")
        self.simulator = simulator = make_simulator(scenario, instance_seed, changes)
        self._output = check("output", output, Output)
        self._episodes = Episodes(
            simulator, num_envs, feedback, observation, resolve_device(device)
        )
        self.num_envs, self._feedback = num_envs, feedback
        self.horizon, self.covariates = simulator.horizon, simulator.covariates
        self.observation_kind, self.doses = observation, simulator.doses
        self.limit = simulator.limit
        self.single_observation_space = self._episodes.observation_space
        self.single_action_space = self._episodes.action_space
        self.observation_space = batch_space(self.single_observation_space, num_envs)
        self.action_space = batch_space(self.single_action_space, num_envs)
        self.metadata = {"render_modes": []}
        if modes := getattr(gym.vector, "AutoresetMode", None):  # absent from Gymnasium 1.0
            self.metadata["autoreset_mode"] = modes.NEXT_STEP

    @property
    def _holder(self) -> Episodes:
        return self._episodes

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Any, dict[str, Any]]:
        """Start new patients, and return their first observations and an info.

        Args:
            seed: one seed for the whole batch.
            options: its `reset_mask`, of `[num_envs]` booleans, starts only those patients anew.
        """
        if isinstance(seed, list | tuple):
            raise StagewiseError("The batch shares one random stream: give reset a single seed.")
        super().reset(seed=seed)
        if options and "reset_mask" in options:
            self._episodes.restart(np.array(options["reset_mask"], dtype=np.bool_))
        else:
            self._episodes.reset(seed, self.np_random)
        return self._export(self._episodes.observe()), self._info()

    def step(self, actions: Any) -> tuple[Any, Any, Any, Any, dict[str, Any]]:
        """Treat everyone. Returns observations, rewards, terminations, truncations and an info.

        Args:
            actions: `[num_envs]` treatment indices, or `[num_envs, d]` doses.
        """
        finished = (self._episodes.ended.copy(), self._episodes.terminated())
        rewards = self._episodes.advance(actions)
        self._episodes.restart(*finished)
        terminated = self._episodes.terminated()
        results = (self._episodes.observe(), rewards, terminated, torch.zeros_like(terminated))
        observations, rewards, terminated, truncated = map(self._export, results)
        return observations, rewards, terminated, truncated, self._info()

    def oracle_action(self) -> Any:
        """The oracle's treatment for each current patient."""
        return self._export(self._episodes.oracle_actions())

    def action_masks(self) -> Any:
        """`[num_envs, arms]` booleans: each current patient's allowed treatments."""
        return self._export(self._episodes.action_masks())

    def to_sb3(self, rescale: bool = False) -> Any:
        """The same patients as a Stable-Baselines3 `VecEnv`. Use one of the two from then on.

        Args:
            rescale: whether actions from -1 to 1 stand for the doses' ranges, as SB3 recommends.
        """
        require("stable_baselines3", "rl")
        from stagewise.envs.adapters.sb3 import SB3VecEnv

        return SB3VecEnv(self._episodes, rescale)

    def _info(self) -> dict[str, Any]:
        info = {name: self._export(values) for name, values in self._episodes.infos().items()}
        return info | {
            f"_{name}": self._export(
                torch.ones(self.num_envs, dtype=torch.bool, device=self._episodes.device)
            )
            for name in info
        }

    def _export(self, values: torch.Tensor) -> Any:
        if self._output == "torch":
            return values.to(self._episodes.device)
        return values.cpu().numpy()
