"""Reading Minari datasets, also after they were recorded, combined, filtered or extended."""

import contextlib
import itertools
import json
import warnings
from collections.abc import Iterator
from typing import Any, get_args

import gymnasium as gym
import numpy as np
from numpy.typing import NDArray

from stagewise.core.actions import Actions, Arms
from stagewise.core.costs import as_limit
from stagewise.core.devices import require_memory
from stagewise.core.doses import Doses
from stagewise.core.errors import StagewiseError
from stagewise.core.limits import LIMITS, check_limits
from stagewise.core.observation import COMPACT_FROM, FlatLayout, ObservationKind
from stagewise.core.utilities.files import reading
from stagewise.core.utilities.json_values import require_fields
from stagewise.envs.adapters.arguments import foreign_code, make_simulator
from stagewise.offline_data.formats.arrays import measure_key
from stagewise.offline_data.formats.minari_export import ID, load_library

_METADATA = {"observation_space": str, "action_space": str, "total_episodes": range(10**7)}
_KNOWN = {
    "horizon?": range(1, LIMITS["horizon"] + 1),
    "labels?": [str],
    "covariate_names?": [str],
    "ids?": (None, [str]),
    "metadata?": dict,
}
_NOT_SCENARIO = ("scenario", "instance_seed", "feedback", "observation", "render_mode")


def from_minari(source: Any, keep_truncated: bool) -> dict[str, Any]:
    """`Dataset` arguments. Observations that are not ours become covariates as they are."""
    source = _opened(source)
    actions, observations = source.action_space, source.observation_space
    bounded = isinstance(actions, gym.spaces.Box) and actions.is_bounded()
    if not (
        (bounded or isinstance(actions, gym.spaces.Discrete))
        and isinstance(observations, gym.spaces.Box)
    ):
        raise StagewiseError(
            "A Minari dataset needs Discrete or bounded Box actions, and Box observations."
        )
    with reading(source.id, "Minari dataset"):
        episodes, known = list(source.iterate_episodes()), _known(source, {source.id})
    episodes = _finished(episodes, keep_truncated)
    with reading(source.id, "Minari dataset"):
        return _arguments(episodes, known, actions)


def _arguments(episodes: list[Any], known: dict[str, Any], actions: Any) -> dict[str, Any]:
    lengths, doses = np.array([len(episode.actions) for episode in episodes]), None
    flats = [episode.observations.reshape(len(episode.observations), -1) for episode in episodes]
    if isinstance(actions, gym.spaces.Box):
        doses = Doses(
            **known.get("doses") or {"low": actions.low.ravel(), "high": actions.high.ravel()}
        )
        given = [
            np.reshape(e.actions, (len(e.actions), -1))
            .clip(doses.low, doses.high)
            .astype(e.actions.dtype)
            for e in episodes
        ]
    else:
        given = [np.asarray(episode.actions) - actions.start for episode in episodes]
    action_set: Actions = doses or Arms(int(actions.n))
    width, horizon, compact = flats[0].shape[1], int(lengths.max()), False
    if found := _layout(flats, action_set, known.get("horizon")):
        layout, horizon = found
        width, compact = layout.covariates.stop, layout.stage.stop - layout.stage.start < horizon
        if not doses:  # what was really given, should a recorded action have been forbidden
            given = [flat[1:, layout.treatment].argmax(axis=1) for flat in flats]
    check_limits(horizon=horizon, covariates=width, arms=action_set.count)
    require_memory(24 * len(lengths) * horizon * (width + action_set.count), "The log")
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
    key = "density" if doses else "propensity"
    if all(key in info for info in infos):
        arguments["propensities"] = padded([info[key][1:] for info in infos])
    elif any(key in info for info in infos):
        warnings.warn("Only some episodes have propensities, so none are kept.", stacklevel=4)
    if any("action_mask" in info for info in infos):
        masks = (
            info.get("action_mask", np.ones((len(f), action_set.count)))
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
    if (limit := as_limit(known.get("limit"))) and limit.measure in keys:
        arguments["limit"] = limit
    return arguments | {
        "covariates": padded([flat[:-1, :width] for flat in flats]),
        "actions": padded(given),
        "outcome": rewards.sum(axis=1),
        "rewards": None if total_only else rewards,
        "lengths": lengths,
        "arms": None if doses else action_set.count,
        "doses": doses,
        "compact_stage": compact,
    }


def _opened(source: Any) -> Any:
    if not isinstance(source, str):
        return source
    minari = load_library()
    if not ID.fullmatch(source) or not minari.storage.get_dataset_path(source).exists():
        raise StagewiseError(f"There is no local Minari dataset {source!r}.")
    folder = minari.storage.get_dataset_path(source) / "data"
    with reading(source, "Minari dataset"):
        stored = json.loads((folder / "metadata.json").read_bytes())
        # Without its spaces, Minari would learn them by running the code that the file names.
        require_fields(stored, _METADATA)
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


def _known(source: Any, opened: set[str]) -> dict[str, Any]:
    """Names, horizon and feedback: from our header, the combined datasets', or the environment."""
    stored = source.storage.metadata
    if "stagewise" in stored:
        require_fields(header := json.loads(stored["stagewise"]), _KNOWN)
        return header
    parts = []
    for name in stored.get("combined_datasets", ()):
        if name not in opened:
            opened.add(name)
            with contextlib.suppress(StagewiseError):  # a part may have been deleted since
                parts.append(_known(_opened(name), opened))
    known = _from_spec(source.env_spec)
    for key in ("labels", "covariate_names", "horizon", "feedback", "doses", "limit"):
        values = [part.get(key) for part in parts]
        if values and values[0] is not None and values.count(values[0]) == len(values):
            known[key] = values[0]
    return known


def _from_spec(spec: Any) -> dict[str, Any]:
    if spec is None or spec.namespace != "stagewise":
        return {}
    known, scenario = {"feedback": spec.kwargs.get("feedback")}, spec.kwargs.get("scenario")
    if foreign_code(spec.kwargs):
        return known  # a file must not choose code to run
    changes = {key: value for key, value in spec.kwargs.items() if key not in _NOT_SCENARIO}
    with contextlib.suppress(StagewiseError):
        found = make_simulator(
            scenario or "paper-tables", spec.kwargs.get("instance_seed", 0), changes
        )
        known |= {name: getattr(found, name) for name in ("labels", "covariate_names", "horizon")}
        known |= {"metadata": found.describe(), "doses": found.doses and vars(found.doses)}
    return known


def _layout(
    flats: list[NDArray[Any]], actions: Actions, horizon: int | None
) -> tuple[FlatLayout, int] | None:
    """The layout and horizon under which these are our flat observations, if there are any."""
    for layout, stages in _candidates(flats[0].shape[1], actions.count, horizon):
        if all(_fits(flat, layout, stages, actions) for flat in flats):
            return layout, stages
    return None


def _candidates(size: int, codes: int, horizon: int | None) -> Iterator[tuple[FlatLayout, int]]:
    for width in reversed(range(1, size - codes)):
        rest = size - width - codes
        for stages in (horizon,) if horizon else (rest, rest // (1 + width + codes)):
            for kind, compact in itertools.product(get_args(ObservationKind), (False, True)):
                layout = FlatLayout.of(kind, width, stages, codes, compact)
                if layout.size == size and (not compact or stages >= COMPACT_FROM):
                    yield layout, stages


def _fits(flat: NDArray[Any], layout: FlatLayout, horizon: int, actions: Actions) -> bool:
    clock, last, stages = flat[:, layout.stage], flat[:, layout.treatment], np.arange(len(flat))
    expected = (
        np.eye(len(flat), horizon) if clock.shape[1] == horizon else stages[:, None] / horizon
    )
    if len(flat) > horizon + 1 or not np.allclose(clock, expected, rtol=1e-6, atol=0):
        return False
    if isinstance(actions, Doses):
        return not last[0].any()
    return bool(np.isin(last, (0, 1)).all() and np.array_equal(last.sum(axis=1), stages > 0))
