"""The native batched Gymnasium vector environment."""

import enum
from collections.abc import Sequence
from typing import Any, Literal

import gymnasium as gym
import numpy as np
import torch
from gymnasium.vector.utils import batch_space
from numpy.typing import NDArray

from stagewise.core.devices import resolve_device
from stagewise.core.errors import StagewiseError, require, unknown
from stagewise.core.observation import ObservationKind
from stagewise.core.utilities.docstrings import described_as
from stagewise.core.utilities.options import Feedback, Index, check
from stagewise.envs.adapters.arguments import SimulatorLike, make_simulator
from stagewise.envs.adapters.episodes import Episodes, Flags
from stagewise.envs.adapters.search import Searchable
from stagewise.envs.adapters.single import DTREnv
from stagewise.envs.rollout import patient_noise

Output = Literal["numpy", "torch"]


class _AutoresetMode(enum.Enum):
    """Gymnasium's own, which its release 1.0 lacks."""

    NEXT_STEP = "NextStep"
    SAME_STEP = "SameStep"
    DISABLED = "Disabled"


AutoresetMode: Any = getattr(gym.vector, "AutoresetMode", _AutoresetMode)


@described_as(DTREnv)
class DTRVectorEnv(Searchable, gym.vector.VectorEnv[Any, Any, Any]):
    """`num_envs` patients of one problem instance, stepped as one batch: what `gym.make_vec` gives.

    Spaces, rewards and other arguments are those of `DTREnv`. With `output="torch"`, results are
    tensors on `device`.

    Args:
        num_envs: the number of patients who are stepped together.
        output: whether results are `numpy` arrays or `torch` tensors.
        device: where the patients are simulated.
        render_mode: it must be None, since a batch cannot be rendered.
        autoreset_mode: a `gymnasium.vector.AutoresetMode`, or its value. With `NextStep`, the step
            after an episode's last ignores its action, pays 0 and starts a new patient. With
            `SameStep` the last step starts one itself, and its info has the old one's `final_obs`
            and `final_info`. With `Disabled`, call `reset` with a `reset_mask`.
        max_episode_steps: the steps after which an episode is truncated, as by `TimeLimit`.
    """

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
        *,
        autoreset_mode: Any = "NextStep",
        max_episode_steps: int | None = None,
        compile: bool | None = None,
        **changes: Any,
    ) -> None:
        if render_mode is not None:
            raise StagewiseError("To render, use gym.make, or vectorization_mode='sync'.")
        self.simulator = simulator = make_simulator(scenario, instance_seed, changes)
        self._output = check("output", output, Output)
        modes = {mode.value: mode for mode in AutoresetMode}
        self._mode = getattr(autoreset_mode, "value", autoreset_mode)
        if not isinstance(self._mode, str) or self._mode not in modes:
            raise unknown("autoreset_mode", autoreset_mode, modes)
        where, self.max_episode_steps = resolve_device(device), max_episode_steps
        self._episodes = Episodes(
            simulator, num_envs, feedback, observation, where, compile, max_episode_steps
        )
        self._export: Any = _EXPORTS[self._output, where.type == "cpu"]
        self._everyone, self._visits = self._episodes.placed(np.ones(num_envs, np.bool_)), []
        self.num_envs, self._feedback = num_envs, feedback
        self.horizon, self.covariates = simulator.horizon, simulator.covariates
        self.observation_kind, self.doses = observation, simulator.doses
        self.limit = simulator.limit
        self.single_observation_space = self._episodes.observation_space
        self.single_action_space = self._episodes.action_space
        self.observation_space = batch_space(self.single_observation_space, num_envs)
        self.action_space = batch_space(self.single_action_space, num_envs)
        self.metadata = {"render_modes": [], "autoreset_mode": modes[self._mode]}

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
        who, episodes = self._chosen((options or {}).get("reset_mask")), self._episodes
        is_whole = who.all() or episodes.noise is None
        if seed is None or isinstance(seed, int | np.integer):
            seed = None if seed is None else int(seed)
            super().reset(seed=seed)
            if is_whole:
                self._seed(seed)
            if is_whole or seed is None:
                episodes.reset(None if is_whole else who)
            elif who.any():
                episodes.reset_as_whole(who, seed)
        else:
            seeds = self._seeds(seed)
            if episodes.noise is None:
                self._seed(None)
                episodes.reset()
            for row in np.flatnonzero(who).tolist():
                if (own := seeds[row]) is not None:
                    noise = patient_noise(own, 0, episodes.device)
                    episodes.seed_apart(np.arange(self.num_envs) == row, noise)
            episodes.reset(who)
        informed = self._everyone if who.all() else episodes.placed(who)
        return self._export(episodes.views["flat"]), self._info(informed)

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
        episodes, export = self._episodes, self._export
        if self._mode == "Disabled" and episodes.noise and not episodes.running().all():
            raise StagewiseError(
                "Some episodes are over, and autoreset is disabled. Start them anew with "
                "reset(options={'reset_mask': terminated | truncated})."
            )
        episodes.advance(actions, restarts=self._mode == "NextStep")
        views, final = episodes.views, {}
        results = export(views["reward"]), export(views["terminated"]), export(views["truncated"])
        if self._mode == "SameStep" and episodes.is_any_over():
            is_over = views["terminated"] | views["truncated"]
            final = {"final_obs": export(views["flat"]), "final_info": self._info(is_over)}
            final |= {"_final_obs": export(is_over), "_final_info": export(is_over)}
            episodes.restart()
        return export(views["flat"]), *results, self._info(self._everyone) | final

    def oracle_action(self) -> Any:
        """The oracle's treatment for each current patient."""
        best = self._episodes.oracle_actions()
        return best if self._output == "torch" else best.cpu().numpy()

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

        return SB3VecEnv(self._episodes, rescale, self.np_random)

    def _info(self, who: Any) -> dict[str, Any]:
        """`who` says which patients have one."""
        export, info = self._export, {}
        for key, values in self._episodes.infos.items():
            info[key], info[f"_{key}"] = export(values), export(who)
        return info


def _as_tensor(values: NDArray[Any]) -> torch.Tensor:
    return torch.from_numpy(values.copy())


def _as_array(values: torch.Tensor) -> NDArray[Any]:
    return values.cpu().numpy()


# What gives the caller a copy of one of `Episodes.views`, by the output and by whether that is
# NumPy's.
_EXPORTS = {
    ("numpy", True): np.ndarray.copy,
    ("torch", True): _as_tensor,
    ("numpy", False): _as_array,
    ("torch", False): torch.clone,
}
