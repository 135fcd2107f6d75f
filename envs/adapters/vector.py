"""The native batched Gymnasium vector environment."""

from collections.abc import Sequence
from typing import Any, Literal

import gymnasium as gym
import numpy as np
import torch
from gymnasium.vector.utils import batch_space

from stagewise.core.devices import resolve_device
from stagewise.core.errors import StagewiseError, require
from stagewise.core.observation import ObservationKind
from stagewise.core.utilities.docstrings import described_as
from stagewise.core.utilities.options import Feedback, Index, check
from stagewise.envs.adapters.arguments import SimulatorLike, make_simulator
from stagewise.envs.adapters.episodes import Episodes
from stagewise.envs.adapters.search import Searchable
from stagewise.envs.adapters.single import DTREnv
from stagewise.envs.adapters.streams import Flags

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

    def _reseed(self, seed: int) -> None:
        self._episodes.reseed(seed)

    def reset(
        self,
        *,
        seed: int | Sequence[int | None] | None = None,
        options: dict[str, Any] | None = None,
    ) -> tuple[Any, dict[str, Any]]:
        """Start new patients, and return their first observations and an info.

        Args:
            seed: one for the whole batch; or a list with a seed or None for each environment. One
                with a seed of its own is a `DTREnv` with that seed, and is stepped as slowly.
            options: its `reset_mask`, of `[num_envs]` booleans, starts only those patients anew.
                With one seed, they are the patients whom a whole reset would have put there.
        """
        who = self._chosen((options or {}).get("reset_mask"))
        if seed is None or isinstance(seed, int | np.integer):
            seed = None if seed is None else int(seed)
            super().reset(seed=seed)
            self._episodes.reset(seed, self.np_random, who)
        else:
            self._episodes.reset_each(self._seeds(seed), self.np_random, who)
        return self._export(self._episodes.observe()), self._info(who)

    def _chosen(self, mask: Any) -> Flags:
        if mask is None:
            return np.ones(self.num_envs, np.bool_)
        who = np.array(mask.cpu() if isinstance(mask, torch.Tensor) else mask, dtype=np.bool_)
        if who.shape != (self.num_envs,):
            raise StagewiseError(
                f"reset_mask must be {self.num_envs} booleans, not of shape {list(who.shape)}."
            )
        return who

    def _seeds(self, seeds: Any) -> list[int | None]:
        if np.shape(seeds) != (self.num_envs,):
            raise StagewiseError(
                f"seed must be a whole number, or a list of {self.num_envs}, not {seeds!r}."
            )
        return [None if seed is None else int(check("seed", seed, Index)) for seed in seeds]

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

    def _info(self, who: Flags | None = None) -> dict[str, Any]:
        """`who` has one; by default everyone."""
        info = {name: self._export(values) for name, values in self._episodes.infos().items()}
        has_one = torch.ones(self.num_envs, dtype=torch.bool, device=self._episodes.device)
        if who is not None and not who.all():
            has_one = torch.from_numpy(who)
        return info | {f"_{name}": self._export(has_one.clone()) for name in info}

    def _export(self, values: torch.Tensor) -> Any:
        if self._output == "torch":
            return values.to(self._episodes.device)
        return values.cpu().numpy()
