"""Reading Minari datasets, also after they were recorded, combined, filtered or extended."""

import contextlib
import json
import warnings
from collections.abc import Iterator
from typing import Any

import gymnasium as gym
import numpy as np
from numpy.typing import NDArray

from stagewise.core.errors import StagewiseError
from stagewise.core.observation import FlatLayout
from stagewise.envs.adapters.episodes import make_simulator
from stagewise.envs.outside import is_outside
from stagewise.offline_data.formats.arrays import measure_key
from stagewise.offline_data.formats.minari_export import ID, load_library

_NOT_SCENARIO = ("scenario", "instance_seed", "feedback", "observation", "render_mode")


def from_minari(source: Any, keep_truncated: bool) -> dict[str, Any]:
    """`Dataset` arguments. Observations that are not ours become covariates as they are."""
    source = _opened(source)
    actions, observations = source.action_space, source.observation_space
    if not (isinstance(actions, gym.spaces.Discrete) and isinstance(observations, gym.spaces.Box)):
        raise StagewiseError("A Minari dataset needs Discrete actions and Box observations.")
    episodes, known = _finished(list(source.iterate_episodes()), keep_truncated), _known(source)
    arms, lengths = int(actions.n), np.array([len(episode.actions) for episode in episodes])
    flats = [episode.observations.reshape(len(episode.observations), -1) for episode in episodes]
    given = [np.asarray(episode.actions) - actions.start for episode in episodes]
    width, horizon = flats[0].shape[1], int(lengths.max())
    if layout := _layout(flats, arms, known.get("horizon")):
        width, horizon = layout
        # What was really given, should a recorded action have been forbidden.
        given = [
            flat[1:, FlatLayout.of("current", *layout, arms).treatment].argmax(axis=1)
            for flat in flats
        ]
    mask = np.arange(horizon) < lengths[:, None]

    def padded(parts: list[Any]) -> Any:
        values = np.concatenate(parts)
        cells = np.zeros(mask.shape + values.shape[1:], values.dtype)
        cells[mask] = values
        return cells

    infos = [episode.infos or {} for episode in episodes]
    rewards = padded([episode.rewards for episode in episodes])
    usual = [known.get("feedback") == "total"]
    total_only = any(info.get("total_only", usual)[0] for info in infos)
    arguments: dict[str, Any] = {
        name: known[name] for name in ("labels", "metadata") if name in known
    }
    if len(known.get("covariate_names", ())) == width:
        arguments["covariate_names"] = known["covariate_names"]
    if ids := known.get("ids"):
        arguments["ids"] = [ids[e.id] if e.id < len(ids) else f"episode {e.id}" for e in episodes]
    if all("propensity" in info for info in infos):
        arguments["propensities"] = padded([info["propensity"][1:] for info in infos])
    elif any("propensity" in info for info in infos):
        warnings.warn("Only some episodes have propensities, so none are kept.", stacklevel=3)
    if any("action_mask" in info for info in infos):
        masks = (
            info.get("action_mask", np.ones((len(f), arms)))
            for info, f in zip(infos, flats, strict=True)
        )
        arguments["allowed"] = padded([rows[:-1] for rows in masks])
    if any("censored" in info and "total_only" in info for info in infos):
        arguments["censored"] = list(map(_is_censored, episodes))
    everywhere = [key for key in infos[0] if all(key in info for info in infos)]
    if "duration" in everywhere and "total_only" in everywhere:
        arguments["durations"] = padded([info["duration"][1:] for info in infos])
    keys = {
        key.removeprefix(measure_key("")): key
        for key in everywhere
        if key.startswith(measure_key(""))
    }
    arguments["measures"] = {
        name: padded([info[key][1:] for info in infos]) for name, key in keys.items()
    }
    return arguments | {
        "covariates": padded([flat[:-1, :width] for flat in flats]),
        "actions": padded(given),
        "outcome": rewards.sum(axis=1),
        "rewards": None if total_only else rewards,
        "lengths": lengths,
        "arms": arms,
    }


def _opened(source: Any) -> Any:
    if not isinstance(source, str):
        return source
    minari = load_library()
    if not ID.fullmatch(source) or not minari.storage.get_dataset_path(source).exists():
        raise StagewiseError(f"There is no local Minari dataset {source!r}.")
    return minari.load_dataset(source)


def _is_censored(episode: Any) -> bool:
    """Only an episode that we exported can say so, and those have `total_only` in their infos."""
    infos = episode.infos or {}
    return "total_only" in infos and bool(infos.get("censored", [False])[-1])


def _finished(episodes: list[Any], keep_truncated: bool) -> list[Any]:
    kept = [
        e
        for e in episodes
        if len(e.actions) and (keep_truncated or e.terminations[-1] or _is_censored(e))
    ]
    remedy = "If the time limit is part of the task, pass keep_truncated=True."
    if not kept:
        raise StagewiseError(f"None of the {len(episodes)} episodes ran to its end. {remedy}")
    if len(kept) < len(episodes):
        warnings.warn(
            f"Left out {len(episodes) - len(kept)} of {len(episodes)} episodes: they were cut "
            "short, so they have no outcome. If long episodes were cut more often, what remains "
            f"is biased. {remedy}",
            stacklevel=4,
        )
    return kept


def _known(source: Any) -> dict[str, Any]:
    """Names, horizon and feedback: from our header, the combined datasets', or the environment."""
    stored = source.storage.metadata
    if "stagewise" in stored:
        return json.loads(stored["stagewise"])
    parts = []
    for name in stored.get("combined_datasets", ()):
        with contextlib.suppress(StagewiseError):  # a part may have been deleted since
            parts.append(_known(_opened(name)))
    known = _from_spec(source.env_spec)
    for key in ("labels", "covariate_names", "horizon", "feedback"):
        values = [part.get(key) for part in parts]
        if values and values[0] is not None and values.count(values[0]) == len(values):
            known[key] = values[0]
    return known


def _from_spec(spec: Any) -> dict[str, Any]:
    if spec is None or spec.namespace != "stagewise":
        return {}
    known, scenario = {"feedback": spec.kwargs.get("feedback")}, spec.kwargs.get("scenario")
    family = scenario.get("family") if isinstance(scenario, dict) else scenario
    if is_outside(family) or is_outside(spec.kwargs.get("family")):
        return known  # a file must not choose code to run
    changes = {key: value for key, value in spec.kwargs.items() if key not in _NOT_SCENARIO}
    with contextlib.suppress(StagewiseError):
        found = make_simulator(
            scenario or "paper-tables", spec.kwargs.get("instance_seed", 0), changes
        )
        known |= {name: getattr(found, name) for name in ("labels", "covariate_names", "horizon")}
        known["metadata"] = found.describe()
    return known


def _layout(flats: list[NDArray[Any]], arms: int, horizon: int | None) -> tuple[int, int] | None:
    """The covariates and horizon under which these are our flat observations, if there are any."""
    for width, stages in _candidates(flats[0].shape[1], arms):
        if horizon in (None, stages) and all(_fits(flat, width, stages, arms) for flat in flats):
            return width, stages
    return None


def _candidates(size: int, arms: int) -> Iterator[tuple[int, int]]:
    for width in reversed(range(1, size - arms)):
        rest = size - width - arms
        yield width, rest
        if rest % (1 + width + arms) == 0:  # with the history appended
            yield width, rest // (1 + width + arms)


def _fits(flat: NDArray[Any], width: int, horizon: int, arms: int) -> bool:
    layout = FlatLayout.of("current", width, horizon, arms)
    last = flat[:, layout.treatment]
    return bool(
        len(flat) <= horizon + 1
        and np.array_equal(flat[:, layout.stage], np.eye(len(flat), horizon))
        and np.isin(last, (0, 1)).all()
        and np.array_equal(last.sum(axis=1), np.arange(len(flat)) > 0)
    )
