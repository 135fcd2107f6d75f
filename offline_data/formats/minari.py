"""Datasets to and from Minari."""

import json
import re
import warnings
from dataclasses import replace
from types import ModuleType
from typing import Any

import gymnasium as gym
import numpy as np

from stagewise.core.errors import StagewiseError, require
from stagewise.core.options import Feedback
from stagewise.envs.adapters.episodes import observation_space
from stagewise.envs.adapters.registration import ENV_ID
from stagewise.offline_data.formats.arrays import Arrays
from stagewise.offline_data.formats.transitions import action_masks, flat_observations

_ID = re.compile(r"(\w[-\w]+/)*\w[-\w]*-v\d+")


def _minari() -> ModuleType:
    for dependency in ("h5py", "PIL"):
        require(dependency, "minari")
    return require("minari", "minari")


def to_minari(data: Arrays, dataset_id: str, feedback: Feedback | None) -> Any:
    """What Minari has no field for goes in the episodes' infos and the dataset's metadata."""
    # Minari makes the folder before it rejects an id, and then cannot list its datasets.
    if not _ID.fullmatch(dataset_id):
        raise StagewiseError(
            f"{dataset_id!r} is not a Minari id. It must look like 'stagewise/my-log-v0'."
        )
    minari = _minari()
    if minari.storage.get_dataset_path(dataset_id).exists():
        raise StagewiseError(f"The Minari dataset {dataset_id!r} exists. Choose another version.")
    rewards = data.paid_rewards(feedback).numpy()
    track = feedback or ("total" if data.rewards is None else "stage")
    observations = flat_observations(data, "current").numpy()
    masks = None if data.allowed is None else action_masks(data.allowed).numpy().astype(np.int8)
    episodes = []
    for row, length in enumerate(data.lengths.tolist()):
        infos = {}  # they line up with the observations; the first is reset's
        if data.propensities is not None:
            infos["propensity"] = np.append(1.0, data.propensities[row, :length].numpy())
        if masks is not None:
            infos["action_mask"] = masks[row, : length + 1]
        episodes.append(
            minari.data_collector.EpisodeBuffer(
                observations=observations[row, : length + 1],
                actions=data.actions[row, :length].numpy(),
                rewards=rewards[row, :length],
                terminations=np.arange(length) == length - 1,
                truncations=np.zeros(length, dtype=np.bool_),
                infos=infos or None,
            )
        )
    spec = None
    if "scenario" in data.metadata:
        arguments = {name: data.metadata[name] for name in ("scenario", "instance_seed")}
        spec = replace(gym.spec(ENV_ID), kwargs=arguments | {"feedback": track})
    sizes = (data.covariates.shape[2], data.horizon, data.arms)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="minari")  # reminders to name an author
        stored = minari.create_dataset_from_buffers(
            dataset_id,
            episodes,
            env=spec,
            observation_space=observation_space("current", *sizes),
            action_space=gym.spaces.Discrete(data.arms),
            algorithm_name=data.metadata.get("behavior"),
        )
    header = data.describe() | {"ids": data.ids, "horizon": data.horizon, "feedback": track}
    stored.storage.update_metadata({"stagewise": json.dumps(header)})
    return stored


def from_minari(source: Any) -> dict[str, Any]:
    """`Dataset` arguments. Observations that are not ours become covariates as they are."""
    if isinstance(source, str):
        minari = _minari()
        if not _ID.fullmatch(source) or not minari.storage.get_dataset_path(source).exists():
            raise StagewiseError(f"There is no local Minari dataset {source!r}.")
        source = minari.load_dataset(source)
    actions, observations = source.action_space, source.observation_space
    if not (isinstance(actions, gym.spaces.Discrete) and isinstance(observations, gym.spaces.Box)):
        raise StagewiseError("A Minari dataset needs Discrete actions and Box observations.")
    arguments = json.loads(source.storage.metadata.get("stagewise", "{}"))
    episodes = list(source.iterate_episodes())
    lengths = np.array([len(episode.actions) for episode in episodes])
    mask = np.arange(arguments.pop("horizon", lengths.max())) < lengths[:, None]
    width = len(arguments.get("covariate_names", ())) or None
    if arguments.get("ids"):
        arguments["ids"] = [arguments["ids"][episode.id] for episode in episodes]

    def padded(parts: list[Any]) -> Any:
        values = np.concatenate(parts)
        cells = np.zeros(mask.shape + values.shape[1:], values.dtype)
        cells[mask] = values
        return cells

    rewards = padded([episode.rewards for episode in episodes])
    if all("propensity" in (episode.infos or {}) for episode in episodes):
        arguments["propensities"] = padded([e.infos["propensity"][1:] for e in episodes])
    if all("action_mask" in (episode.infos or {}) for episode in episodes):
        arguments["allowed"] = padded([e.infos["action_mask"][:-1] for e in episodes])
    flat = [episode.observations[:-1].reshape(len(episode.actions), -1) for episode in episodes]
    has_rewards = arguments.pop("feedback", "stage") == "stage"
    return arguments | {
        "covariates": padded([rows[:, :width] for rows in flat]),
        "actions": padded([episode.actions - actions.start for episode in episodes]),
        "outcome": rewards.sum(axis=1),
        "rewards": rewards if has_rewards else None,
        "lengths": lengths,
        "arms": int(actions.n),
    }
