"""Writing Minari datasets."""

import json
import re
import warnings
from dataclasses import replace
from types import ModuleType
from typing import Any

import gymnasium as gym
import numpy as np

from stagewise.core.devices import CPU, in_float32
from stagewise.core.errors import StagewiseError, require
from stagewise.core.policy import Policy, fitted_to
from stagewise.core.utilities.files import reading
from stagewise.core.utilities.options import Count, Feedback, check
from stagewise.envs import RandomPolicy, Simulator
from stagewise.envs.adapters.arguments import foreign_code, make_simulator
from stagewise.envs.adapters.episodes import observation_space
from stagewise.envs.adapters.registration import ENV_ID
from stagewise.envs.blocks import REWARD, Blocks, Observer
from stagewise.envs.rollout import Rollout
from stagewise.envs.wrappers import cut_short
from stagewise.offline_data.formats.arrays import Arrays, measure_key
from stagewise.offline_data.formats.transitions import action_masks, flat_observations

ID = re.compile(r"(\w[-\w]+/)*\w[-\w]*-v\d+")
_PATIENTS, _SEED = 10_000, 2  # of the reference returns, as in `evaluate`


def load_library() -> ModuleType:
    """Minari, with what it needs but does not declare."""
    for dependency in ("h5py", "PIL"):
        require(dependency, "minari")
    return require("minari", "minari")


def to_minari(data: Arrays, dataset_id: str, feedback: Feedback | None) -> Any:
    """What Minari has no field for goes in the episodes' infos and the dataset's metadata."""
    # Minari makes the folder before it rejects an id, and then cannot list its datasets.
    if not ID.fullmatch(dataset_id):
        raise StagewiseError(
            f"{dataset_id!r} is not a Minari id. It must look like 'stagewise/my-log-v0'."
        )
    minari = load_library()
    if minari.storage.get_dataset_path(dataset_id).exists():
        raise StagewiseError(f"The Minari dataset {dataset_id!r} exists. Choose another version.")
    rewards = data.paid_rewards(feedback).numpy()
    track = feedback or ("total" if data.rewards is None else "stage")
    observations = flat_observations(data, "current").numpy()
    masks = None if data.allowed is None else action_masks(data.allowed).numpy().astype(np.int8)
    after = {"duration": data.durations} | {measure_key(k): v for k, v in data.measures.items()}
    after["censored"] = None if data.censored is None else data.cut
    if data.limit:  # under the environment's name for it, and under DSRL's
        after["cost"] = after["costs"] = data.measures[data.limit.measure]
    cut, episodes = data.timeouts.numpy(), []
    for row, length in enumerate(data.lengths.tolist()):
        # They line up with the observations. Unlike metadata, they survive being combined.
        infos: dict[str, Any] = {"total_only": np.full(length + 1, track == "total")}
        if data.final_covariates is not None:
            infos["final_observed"] = np.ones(length + 1, np.bool_)
        if data.propensities is not None:
            infos[data.propensity_key] = np.append(1.0, data.propensities[row, :length].numpy())
        if masks is not None:
            infos["action_mask"] = masks[row, : length + 1]
        for name, cells in after.items():
            if cells is not None:
                infos[name] = np.pad(cells[row, :length].numpy(), (1, 0))
        episodes.append(
            minari.data_collector.EpisodeBuffer(
                observations=observations[row, : length + 1],
                actions=data.actions[row, :length].numpy(),
                rewards=rewards[row, :length],
                terminations=(np.arange(length) == length - 1) & ~cut[row, :length],
                truncations=cut[row, :length],
                infos=infos,
            )
        )
    problem = _problem(data.metadata, track)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="minari")  # reminders to name an author
        stored = minari.create_dataset_from_buffers(
            dataset_id,
            episodes,
            observation_space=observation_space(data.layout("current")),
            action_space=data.action_set.space(),
            algorithm_name=data.metadata.get("behavior"),
            **problem,
        )
    header = data.describe() | {"ids": data.ids, "horizon": data.horizon, "feedback": track}
    stored.storage.update_metadata({"stagewise": json.dumps(header)})
    return stored


def _problem(metadata: dict[str, Any], track: str) -> dict[str, Any]:
    """Minari's arguments for the environment and its reference returns, if the log names one."""
    whole, steps = metadata.get("unlimited", metadata), metadata.get("max_episode_steps")
    if "scenario" not in whole or (steps and track == "total"):  # it would never pay that total
        return {}
    # Minari makes the environment, and a file must not choose code to run.
    if code := foreign_code(whole):
        warnings.warn(
            f"The export will not recover its environment: the log names {code!r}, which you have "
            f"not. If you trust that code, call Scenario.preset({code!r}) first.",
            stacklevel=4,
        )
        return {}
    arguments = {"scenario": whole["scenario"], "instance_seed": whole.get("instance_seed", 0)}
    with reading("The log's metadata", "scenario"):
        simulator = make_simulator(arguments["scenario"], arguments["instance_seed"], {})
        simulator = cut_short(simulator, check("max_episode_steps", steps, Count | None))
    kwargs = arguments | {"feedback": track}
    return {
        "env": replace(gym.spec(ENV_ID), kwargs=kwargs, max_episode_steps=steps),
        "ref_min_score": _value(RandomPolicy(), simulator),
        "ref_max_score": _value(simulator.oracle, simulator),
    }


@in_float32()
def _value(policy: Policy, simulator: Simulator) -> float:
    blocks = Blocks(simulator, Observer(lambda simulator, decision: ({}, None)))
    rollout = Rollout(blocks, fitted_to(policy, simulator, CPU), _PATIENTS, _SEED, block=0)
    for _ in rollout:
        pass
    return float(rollout.sums[REWARD].double().mean())
