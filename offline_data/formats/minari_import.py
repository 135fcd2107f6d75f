"""Reading Minari datasets, also after they were recorded, combined, filtered or extended."""

import itertools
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
from stagewise.core.observation import COMPACT_FROM, FlatLayout, ObservationKind
from stagewise.core.sizes import check_sizes
from stagewise.core.utilities.files import reading
from stagewise.core.utilities.options import Count, check
from stagewise.envs.adapters.infos import COST, NOT_MEASURES
from stagewise.offline_data.formats.arrays import measure_key
from stagewise.offline_data.formats.minari_origin import longest_episode, opened, origin_of


def from_minari(source: Any, keep_truncated: bool, horizon: int | None) -> dict[str, Any]:
    """`Dataset` arguments. Observations that are not ours become covariates as they are."""
    source = opened(source)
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
        episodes, known = list(source.iterate_episodes()), origin_of(source, {source.id})
    episodes = _finished(episodes, keep_truncated)
    longest = max(len(episode.actions) for episode in episodes)
    if horizon is not None and longest > check("horizon", horizon, Count):
        raise StagewiseError(f"An episode has {longest} stages, more than horizon={horizon}.")
    with reading(source.id, "Minari dataset"):
        horizon = horizon or max(known.get("horizon", 0), longest_episode(source))
        return _arguments(episodes, known, actions, horizon)


def _arguments(
    episodes: list[Any], known: dict[str, Any], space: Any, horizon: int
) -> dict[str, Any]:
    lengths = np.array([len(episode.actions) for episode in episodes])
    flats = [episode.observations.reshape(len(episode.observations), -1) for episode in episodes]
    is_dose = isinstance(space, gym.spaces.Box)
    recorded = Doses(space.low.ravel(), space.high.ravel()) if is_dose else Arms(int(space.n))
    width, compact, layout = flats[0].shape[1], False, None
    if found := _layout(flats, recorded, known.get("horizon")):
        layout, horizon = found
        width, compact = layout.covariates.stop, layout.stage.stop - layout.stage.start < horizon
    action_set, given = _given(episodes, flats, layout, recorded, known, space)
    check_sizes(horizon=horizon, covariates=width, arms=action_set.count)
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
    arguments: dict[str, Any] = {"metadata": known.get("metadata")}
    for name, count in (("labels", action_set.count), ("covariate_names", width)):
        if len(known.get(name, ())) == count:
            arguments[name] = known[name]
    if ids := known.get("ids"):
        arguments["ids"] = [ids[e.id] if e.id < len(ids) else f"episode {e.id}" for e in episodes]
    key = "density" if is_dose else "propensity"
    if all(key in info for info in infos):
        arguments["propensities"] = padded([info[key][1:] for info in infos])
    elif any(key in info for info in infos):
        warnings.warn("Only some episodes have propensities, so none are kept.", stacklevel=4)
    if not is_dose and any("action_mask" in info for info in infos):
        masks = (
            info.get("action_mask", np.ones((len(f), action_set.count)))
            for info, f in zip(infos, flats, strict=True)
        )
        arguments["allowed"] = padded([rows[:-1] for rows in masks])
    if any("censored" in info and _is_export(info) for info in infos):
        arguments["censored"] = list(map(_is_censored, episodes))
    arguments["truncated"] = [not (e.terminations[-1] or _is_censored(e)) for e in episodes]
    if all("duration" in info and _is_export(info) for info in infos):
        arguments["durations"] = padded([info["duration"][1:] for info in infos])
    final = np.stack([flat[-1, :width] for flat in flats])
    if np.isfinite(final).all() and all("final_observed" in i or not _is_export(i) for i in infos):
        arguments["final_covariates"] = final
    limit = as_limit(known.get("limit"))
    measures = list(map(_measures, infos, lengths))
    names = [name for name in measures[0] if all(name in own for own in measures)]
    if limit and limit.measure in names:
        arguments["limit"] = limit
        names = [name for name in names if name != COST or name == limit.measure]
    return arguments | {
        "covariates": padded([flat[:-1, :width] for flat in flats]),
        "actions": padded(given),
        "outcome": rewards.sum(axis=1),
        "rewards": None if total_only else rewards,
        "measures": {name: padded([own[name] for own in measures]) for name in names},
        "lengths": lengths,
        "arms": None if is_dose else action_set.count,
        "doses": action_set if is_dose else None,
        "compact_stage": compact,
    }


def _given(
    episodes: list[Any],
    flats: list[NDArray[Any]],
    layout: FlatLayout | None,
    recorded: Actions,
    known: dict[str, Any],
    space: Any,
) -> tuple[Actions, list[NDArray[Any]]]:
    """The kind of action, and each episode's.

    A wrapper, a mask or a range may have changed a recorded action. Our next observation shows
    what was really given. Without that, the recorded ones stay on their own scale.
    """
    shown = layout and [flat[1:, layout.treatment] for flat in flats]
    if isinstance(recorded, Arms):
        if shown:
            return recorded, [codes.argmax(axis=1) for codes in shown]
        return recorded, [np.asarray(episode.actions) - space.start for episode in episodes]
    problem = Doses(**known["doses"]) if known.get("doses") else None
    doses = problem if problem and (shown or problem.fits(recorded)) else recorded
    own = [episode.actions.reshape(len(episode.actions), -1) for episode in episodes]
    own = [actions.clip(doses.low, doses.high).astype(actions.dtype) for actions in own]
    if not (shown and problem):
        return doses, own
    pairs = zip(own, shown, strict=True)  # a recorded dose may have more digits than a shown one
    return doses, [np.where(mine.astype(real.dtype) == real, mine, real) for mine, real in pairs]


def _measures(info: dict[str, Any], stages: int) -> dict[str, NDArray[Any]]:
    """Those of our export under their prefix; in a recording, every info that is one number."""
    prefix = measure_key("")
    if _is_export(info):
        return {k.removeprefix(prefix): v[1:] for k, v in info.items() if k.startswith(prefix)}
    return {
        key: cells[-stages:]
        for key, cells in info.items()
        if key not in (*NOT_MEASURES, "propensity", "density") and _is_series(cells, stages)
    }


def _is_series(cells: Any, stages: int) -> bool:
    """Whether it is a finite number for each step, and perhaps one for the reset."""
    numeric = isinstance(cells, np.ndarray) and cells.dtype.kind in "biuf"
    fits = numeric and cells.shape in ((stages,), (stages + 1,))
    return fits and bool(np.isfinite(cells[-stages:]).all())


def _is_export(info: dict[str, Any]) -> bool:
    """Whether `to_minari` wrote an episode. Any other was recorded."""
    return "total_only" in info


def _is_censored(episode: Any) -> bool:
    """Only an episode that we exported can say so."""
    infos = episode.infos or {}
    return _is_export(infos) and bool(infos.get("censored", [False])[-1])


def _finished(episodes: list[Any], keep_truncated: bool) -> list[Any]:
    kept = [
        e
        for e in episodes
        if len(e.actions) and (keep_truncated or e.terminations[-1] or _is_export(e.infos or {}))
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
